//! The body of a request or an answer, as it arrives over either version of HTTP.

use h2::RecvStream;
use http_body_util::BodyExt;
use hyper::body::{Bytes, Incoming};

pub(super) enum Body {
    Http1(Incoming),
    Http2(RecvStream),
}

impl Body {
    /// `None` at the end. An error says why the body has broken off.
    pub async fn next(&mut self) -> Option<Result<Bytes, String>> {
        Some(match self {
            Self::Http1(body) => match body.frame().await? {
                Ok(frame) => Ok(frame.into_data().unwrap_or_default()),
                Err(error) => Err(error.to_string()),
            },
            Self::Http2(body) => {
                let data = body.data().await?;
                let granted =
                    data.and_then(|it| body.flow_control().release_capacity(it.len()).map(|()| it));
                granted.map_err(|error| error.to_string())
            }
        })
    }
}
