//! The reference server.

fn main() -> std::process::ExitCode {
    mcloc::cli::lms()
}
