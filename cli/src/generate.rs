//! Hidden subcommands that turn the help into shell completions and man pages, for `make install`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::{fs, io};

use anyhow::Context;
use clap_complete::Shell;

use crate::output;

#[derive(clap::Subcommand)]
pub enum Generate {
    /// Print a shell's completion script
    #[command(hide = true)]
    Completions { shell: Shell },

    /// Write parkline.1, and a page for each subcommand, into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

/// Describes `command`, which should not hold these subcommands.
pub fn execute(what: Generate, mut command: clap::Command) -> anyhow::Result<ExitCode> {
    match what {
        Generate::Completions { shell } => {
            // Buffered, because the generator panics if a write fails.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, "parkline", &mut script);
            output::print(String::from_utf8(script)?)?;
        }
        Generate::ManPages { folder } => {
            let mut command = command.disable_help_subcommand(true);
            command.build();
            fs::create_dir_all(&folder)
                .and_then(|()| write_pages(&command, &folder))
                .with_context(|| {
                    format!("cannot write man pages to {}", output::escape(&folder))
                })?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn write_pages(command: &clap::Command, folder: &std::path::Path) -> io::Result<()> {
    let bare = command.clone().after_help(None::<&str>).after_long_help(None::<&str>);
    let page = clap_mangen::Man::new(bare).source(concat!("parkline ", env!("CARGO_PKG_VERSION")));
    let mut text = Vec::new();
    page.render(&mut text)?;
    if let Some(closing) = command.get_after_long_help().or(command.get_after_help()) {
        text.extend(sections(&closing.to_string()).bytes());
    }
    fs::write(folder.join(page.get_filename()), text)?;
    let mut visible = command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set());
    visible.try_for_each(|subcommand| write_pages(subcommand, folder))
}

/// The help's closing text as roff: "Examples:" starts a section, and lines keep their layout.
fn sections(text: &str) -> String {
    let lines = text.lines().map(|line| match line.strip_suffix(':') {
        Some(title) if !line.starts_with(' ') => format!(".SH {}\n.nf\n", title.to_uppercase()),
        _ => {
            let line = line.strip_prefix("  ").unwrap_or(line).replace('\\', "\\e");
            format!("\\&{}\n", line.replace('-', "\\-").replace('\'', "\\(aq"))
        }
    });
    lines.collect()
}
