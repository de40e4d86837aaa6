//! Man pages and shell completions, made from a program's own flags.
//!
//! It touches only the writer that it is given. This crate is a part of rekeyd, and is not stable.

#![forbid(unsafe_code)]

use std::io::{self, Write};

use clap::{Command, ValueEnum};
use clap_complete::Shell;
use clap_mangen::Man;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Artefact {
    Man,
    Bash,
    Zsh,
    Fish,
}

pub fn generate(artefact: Artefact, mut command: Command, out: &mut dyn Write) -> io::Result<()> {
    let shell = match artefact {
        Artefact::Man => return man_page(command, out),
        Artefact::Bash => Shell::Bash,
        Artefact::Zsh => Shell::Zsh,
        Artefact::Fish => Shell::Fish,
    };
    // The library panics if its writer fails.
    let (name, mut script) = (command.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, &mut command, name, &mut script);
    out.write_all(&script)
}

/// One page for the whole program, where the library would refer to a page for each command.
fn man_page(command: Command, out: &mut dyn Write) -> io::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let man = Man::new(command.clone());
    man.render_title(out)?;
    man.render_name_section(out)?;
    man.render_synopsis_section(out)?;
    man.render_description_section(out)?;
    man.render_options_section(out)?;
    writeln!(out, ".SH COMMANDS")?;
    describe_commands(&command, out)?;
    man.render_extra_section(out)?;
    man.render_version_section(out)
}

fn describe_commands(parent: &Command, out: &mut dyn Write) -> io::Result<()> {
    for command in parent
        .get_subcommands()
        .filter(|command| !command.is_hide_set())
    {
        if command.has_subcommands() {
            describe_commands(command, out)?;
            continue;
        }
        let usage = command.clone().render_usage().to_string();
        let about = command
            .get_long_about()
            .or(command.get_about())
            .map(ToString::to_string);
        writeln!(
            out,
            ".SS {}\n{}",
            roff(usage.trim_start_matches("Usage: ")),
            roff(&about.unwrap_or_default())
        )?;
        for arg in command
            .get_arguments()
            .filter(|arg| !arg.is_global_set() && arg.get_id() != "help")
        {
            let help = arg.get_help().map(ToString::to_string).unwrap_or_default();
            writeln!(
                out,
                ".TP\n\\fB{}\\fR\n{}",
                roff(&arg.to_string()),
                roff(&help)
            )?;
        }
    }
    Ok(())
}

fn roff(text: &str) -> String {
    format!(
        "\\&{}",
        text.replace('\\', "\\e")
            .replace('-', "\\-")
            .replace('\n', "\n\\&")
    )
}
