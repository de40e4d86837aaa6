//! The man page and shell completions.

use std::io;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::{Cli, Generated};

pub fn text(what: Generated) -> io::Result<Vec<u8>> {
    let (mut command, mut text) = (Cli::command(), Vec::new());
    let shell = match what {
        Generated::Man => {
            return clap_mangen::Man::new(command)
                .render(&mut text)
                .map(|()| text);
        }
        Generated::Bash => Shell::Bash,
        Generated::Zsh => Shell::Zsh,
        Generated::Fish => Shell::Fish,
    };
    clap_complete::generate(shell, &mut command, "rekey-loadgen", &mut text);
    Ok(text)
}
