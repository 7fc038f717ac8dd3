//! `lmc manual`: the man pages and shell completions of both programs, for packagers.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use clap::{Command, CommandFactory};
use clap_complete::{Generator, Shell};

use super::Failure;
use crate::cli::lmc::Lmc;
use crate::cli::lms::Lms;

/// Write the man pages and shell completions of lmc and lms
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A folder such as /usr/local/share
    #[arg(value_name = "DIR")]
    share: PathBuf,
}

pub(super) fn run(Args { share }: Args) -> Result<(), Failure> {
    let written = [Lmc::command(), Lms::command()].into_iter().try_for_each(|it| write(it, &share));
    written
        .map_err(|error| Failure::failed(format!("cannot write to {}: {error}", share.display())))
}

fn write(mut program: Command, share: &Path) -> io::Result<()> {
    let folder = |name: &str| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(program.clone(), folder("man/man1")?)?;
    let name = program.get_name().to_owned();
    for (shell, place) in [
        (Shell::Bash, "bash-completion/completions"),
        (Shell::Zsh, "zsh/vendor-completions"),
        (Shell::Fish, "fish/vendor_completions.d"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut program, &name, &mut script);
        let file = if shell == Shell::Bash { name.clone() } else { shell.file_name(&name) };
        fs::write(folder(place)?.join(file), script)?;
    }
    Ok(())
}
