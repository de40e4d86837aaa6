//! The man page and shell completions, made from the command line's definition.

use std::io::{self, Write};

use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::cli::{Cli, Generated};

pub fn print(what: Generated) -> io::Result<()> {
    let mut text = Vec::new();
    let mut complete =
        |shell| clap_complete::generate(shell, &mut Cli::command(), "rekey-member", &mut text);
    match what {
        Generated::Bash => complete(Shell::Bash),
        Generated::Zsh => complete(Shell::Zsh),
        Generated::Fish => complete(Shell::Fish),
        Generated::Man => man_page(&mut text)?,
    }
    io::stdout().write_all(&text)
}

/// One page for all commands, where the library would refer to a page for each.
fn man_page(out: &mut Vec<u8>) -> io::Result<()> {
    let program = Cli::command().disable_help_subcommand(true);
    let page = Man::new(program.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    for command in program
        .get_subcommands()
        .filter(|command| !command.is_hide_set())
    {
        let about = command.get_about().unwrap_or_default();
        let heading = format!(".SH {}\n{about}.", command.get_name().to_uppercase());
        let mut options = Vec::new();
        Man::new(command.clone()).render_options_section(&mut options)?;
        out.extend(
            String::from_utf8_lossy(&options)
                .replacen(".SH OPTIONS", &heading, 1)
                .bytes(),
        );
    }
    writeln!(
        out,
        ".SH EXIT STATUS\n{}",
        program.get_after_help().unwrap_or_default()
    )
}
