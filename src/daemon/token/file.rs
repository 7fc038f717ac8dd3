//! A token that somebody else keeps in a file.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::{Token, set_problem};
use crate::support::net::TokenFile;
use crate::support::system::Stopwatch;

/// How often the file is read for one who waits for a change.
const LOOK_EVERY_S: u64 = 5;

pub(in crate::daemon) struct FileSource {
    file: TokenFile,
    clock: Stopwatch,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The last that could be read. A file that is being replaced may be empty for an instant.
    token: Option<Token>,
    problem: Option<String>,
}

impl FileSource {
    pub fn new(file: TokenFile) -> Self {
        let state = State { token: file.read().ok().map(Token::from), problem: None };
        Self { file, clock: Stopwatch::start(), state: state.into() }
    }

    pub fn read(&self) -> Option<Token> {
        let mut state = self.state();
        let read = self.file.read().map(|token| state.token = Some(token.into()));
        let problem = read.err().map(|error| format!("the token cannot be read again: {error}"));
        set_problem(&mut state.problem, problem);
        state.token.clone()
    }

    pub async fn changed(&self, known: Option<&Token>) -> Token {
        loop {
            // Fixed instants, so that a caller who often begins again still gets to one.
            let next_s = (self.clock.elapsed().as_secs() / LOOK_EVERY_S + 1) * LOOK_EVERY_S;
            self.clock.sleep_until(Some(Duration::from_secs(next_s))).await;
            if let Some(token) = self.read().filter(|token| Some(token) != known) {
                return token;
            }
        }
    }

    pub fn problem(&self) -> Option<String> {
        self.state().problem.clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn one_who_waits_gets_word_of_a_replaced_token() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "old").unwrap();
        let source = FileSource::new(TokenFile::new(file.path()));
        let old = source.read();
        std::fs::write(&file, "new\n").unwrap();
        assert_eq!(&*source.changed(old.as_ref()).await, "new");
    }
}
