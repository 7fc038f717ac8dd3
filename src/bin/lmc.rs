//! The location agent.

fn main() -> std::process::ExitCode {
    mcloc::cli::lmc()
}
