//! nginx's words, sizes and times.

use std::{iter::Peekable, str::Chars};

/// Some words, and the `;`, `{` or `}` after them.
pub struct Statement {
    pub words: Vec<String>,
    pub end: char,
}

/// Appends what follows a backslash. Before most letters it stays, as patterns need it to.
fn unescape(chars: &mut Peekable<Chars>, word: &mut String) {
    match chars.next() {
        Some(mark @ ('"' | '\'' | '\\')) => word.push(mark),
        Some('t') => word.push('\t'),
        Some('r') => word.push('\r'),
        Some('n') => word.push('\n'),
        other => word.extend(['\\'].into_iter().chain(other)),
    }
}

fn quoted_word(chars: &mut Peekable<Chars>, quote: char) -> String {
    let mut word = String::new();
    while let Some(letter) = chars.next().filter(|&letter| letter != quote) {
        match letter {
            '\\' => unescape(chars, &mut word),
            _ => word.push(letter),
        }
    }
    word
}

fn bare_word(chars: &mut Peekable<Chars>) -> String {
    let mut word = String::new();
    let is_end = |word: &str, letter: char| {
        letter.is_ascii_whitespace() || letter == ';' || letter == '{' && !word.ends_with('$')
    };
    while let Some(letter) = chars.next_if(|&letter| !is_end(&word, letter)) {
        match letter {
            '\\' => unescape(chars, &mut word),
            _ => word.push(letter),
        }
    }
    word
}

pub fn statements(text: &str) -> Vec<Statement> {
    let mut statements = Vec::new();
    let mut words = Vec::new();
    let mut chars = text.chars().peekable();
    loop {
        let is_mark = |letter: &char| letter.is_ascii_whitespace() || "#\"';{}".contains(*letter);
        match chars.next_if(is_mark) {
            Some('#') => _ = chars.find(|&letter| letter == '\n'),
            Some(quote @ ('"' | '\'')) => words.push(quoted_word(&mut chars, quote)),
            Some(end @ (';' | '{' | '}')) => {
                statements.push(Statement { words: std::mem::take(&mut words), end });
            }
            Some(_) => {}
            None if chars.peek().is_some() => words.push(bare_word(&mut chars)),
            None => return statements,
        }
    }
}

/// A number with nginx's suffixes, which for a time may be chained, as in `1h30m`.
fn amount(text: &str, factor: fn(char) -> Option<u64>) -> Option<u64> {
    text.split_inclusive(char::is_alphabetic).try_fold(0u64, |sum, part| {
        let digits = part.trim_end_matches(char::is_alphabetic);
        let factor = part[digits.len()..].chars().next().map_or(Some(1), factor)?;
        sum.checked_add(digits.trim().parse::<u64>().ok()?.checked_mul(factor)?)
    })
}

pub fn bytes(text: &str) -> Option<u64> {
    amount(text, |unit| Some(1 << (10 * "bkmg".find(unit.to_ascii_lowercase())?)))
}

pub fn seconds(text: &str) -> Option<u64> {
    amount(text, |unit| {
        Some([1, 60, 3600, 86_400, 604_800, 2_592_000, 31_536_000]["smhdwMy".find(unit)?])
    })
}

#[test]
fn a_pattern_keeps_its_backslashes_and_a_variable_its_braces() {
    let text = r#"location ~ "\.(a|b){2}\"$" { set $k ${host}x; } # ; {"#;
    let words: Vec<_> = statements(text).into_iter().map(|own| own.words.join(" ")).collect();
    assert_eq!(words, [r#"location ~ \.(a|b){2}"$"#, "set $k ${host}x", ""]);
}
