//! Printing: safe on a closed pipe, coloured only on a terminal, and safe for users' text.
//!
//! `println!` and `eprintln!` panic when the reader has gone, so the command uses these instead.

use std::ffi::OsStr;
use std::fmt::{Display, Write as _};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use anstyle::{AnsiColor, Style};

pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dimmed();
pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const CAUTION: Style = AnsiColor::Yellow.on_default().bold();

/// Styles `text`. The functions here drop the style again where colour is not wanted.
pub fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{text}{style:#}")
}

/// Writes `text` to standard output. Pass the error up: `main` ends quietly on a closed pipe.
pub fn print(text: impl Display) -> io::Result<()> {
    let mut stdout = anstream::stdout().lock();
    stdout.write_all(text.to_string().as_bytes())?;
    stdout.flush()
}

/// Like [`print`], with a newline.
pub fn line(text: impl Display) -> io::Result<()> {
    print(format_args!("{text}\n"))
}

/// Writes `value` to standard output as JSON.
pub fn json(value: &impl serde::Serialize) -> io::Result<()> {
    let text = serde_json::to_string_pretty(value)? + "\n";
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes())?;
    stdout.flush()
}

/// Writes `text` to standard error. A failure there has nowhere to be reported.
pub fn eprint(text: impl Display) {
    let _ = anstream::stderr().write_all(text.to_string().as_bytes());
}

/// Tells the user something, on standard error.
pub fn note(message: impl Display) {
    eprint(format_args!("parkline: {message}\n"));
}

pub fn warn(message: impl Display) {
    note(format_args!("{} {message}", paint(CAUTION, "warning:")));
}

pub fn error(message: impl Display) {
    note(format_args!("{} {message}", paint(BAD, "error:")));
}

/// Whether standard error is a terminal that can redraw a line.
pub fn shows_progress() -> bool {
    io::IsTerminal::is_terminal(&io::stderr())
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

/// Users' text as one inert line: control characters and bytes that are not UTF-8 are spelt out.
pub fn escape(text: impl AsRef<OsStr>) -> String {
    let mut escaped = String::new();
    for chunk in text.as_ref().as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\n' => escaped += "\\n",
                '\r' => escaped += "\\r",
                '\t' => escaped += "\\t",
                _ if character.is_control() || reorders_text(character) => {
                    spell_out(character.encode_utf8(&mut [0; 4]).as_bytes(), &mut escaped);
                }
                _ => escaped.push(character),
            }
        }
        spell_out(chunk.invalid(), &mut escaped);
    }
    escaped
}

/// Unicode's line separators and bidirectional overrides.
fn reorders_text(character: char) -> bool {
    matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn spell_out(bytes: &[u8], text: &mut String) {
    for byte in bytes {
        let _ = write!(text, "\\x{byte:02x}");
    }
}

/// A command as one would type it in a shell, safe to print.
pub fn command_line(words: &[impl AsRef<OsStr>]) -> String {
    words.iter().map(|word| quote(word.as_ref())).collect::<Vec<_>>().join(" ")
}

fn quote(word: &OsStr) -> String {
    let escaped = escape(word);
    let is_plain =
        |character: char| character.is_alphanumeric() || "_-+=/.,:@%".contains(character);
    if *word != *escaped {
        let pieces = word.as_bytes().split(|byte| *byte == b'\\');
        let pieces: Vec<_> = pieces.map(|piece| escape(OsStr::from_bytes(piece))).collect();
        format!("$'{}'", pieces.join("\\\\").replace('\'', "\\'"))
    } else if !escaped.is_empty() && escaped.chars().all(is_plain) {
        escaped
    } else {
        format!("'{}'", escaped.replace('\'', "'\\''"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaped_text_cannot_drive_a_terminal() {
        let text = OsStr::from_bytes(b"caf\xc3\xa9\x1b[2J\n\xff\xc2\x9b\xe2\x80\xae");
        assert_eq!(escape(text), r"café\x1b[2J\n\xff\xc2\x9b\xe2\x80\xae");
    }

    #[test]
    fn a_command_line_can_be_pasted_into_a_shell() {
        let words = ["./a", "", "b c", "it's", "$x", "\\'\n"];
        assert_eq!(command_line(&words), r"./a '' 'b c' 'it'\''s' '$x' $'\\\'\n'");
    }
}
