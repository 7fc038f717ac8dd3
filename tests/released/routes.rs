//! The routes of `lms`.

use super::*;
use crate::common::{DISPATCH_TOKEN, Lms, client, every_fix};

/// The requests name nothing that exists, so most are refused, but not for their method or path.
#[test]
fn every_route_is_served() {
    let lms = Lms::start(&every_fix(), "");
    let answer = |route: &str| {
        let (method, path) = route.split_once(' ').unwrap();
        let request = client(None).request(method.parse().unwrap(), format!("{}{path}", lms.url));
        let response = request.bearer_auth(DISPATCH_TOKEN).send().unwrap();
        (response.status().as_u16(), response.text().unwrap())
    };
    let no_route = answer("GET /nowhere");
    let is_served = |route: &str| {
        let answer = answer(route);
        answer != no_route && !matches!(answer.0, 401 | 405 | 500..)
    };
    for route in entries("routes.txt") {
        assert!(is_served(&route), "{route}");
    }
    for route in ["GET /lms-reporting/v1/nothing", "PUT /console/devices"] {
        assert!(!is_served(route), "{route}");
    }
}
