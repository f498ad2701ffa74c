//! nginx's words, sizes and times.

use std::{iter::Peekable, ops::Range, str::CharIndices};

/// Some words, and the `;`, `{` or `}` after them.
pub struct Statement {
    pub words: Vec<String>,
    pub end: char,
    /// From the first word to the end.
    pub span: Range<usize>,
}

type Letters<'a> = Peekable<CharIndices<'a>>;

/// Appends what follows a backslash. Before most letters it stays, as patterns need it to.
fn unescape(letters: &mut Letters, word: &mut String) {
    match letters.next().map(|(_, letter)| letter) {
        Some(mark @ ('"' | '\'' | '\\')) => word.push(mark),
        Some('t') => word.push('\t'),
        Some('r') => word.push('\r'),
        Some('n') => word.push('\n'),
        other => word.extend(['\\'].into_iter().chain(other)),
    }
}

fn quoted_word(letters: &mut Letters, quote: char) -> String {
    let mut word = String::new();
    while let Some((_, letter)) = letters.next().filter(|&(_, letter)| letter != quote) {
        match letter {
            '\\' => unescape(letters, &mut word),
            _ => word.push(letter),
        }
    }
    word
}

fn bare_word(letters: &mut Letters) -> String {
    let mut word = String::new();
    let is_end = |word: &str, letter: char| {
        letter.is_ascii_whitespace() || letter == ';' || letter == '{' && !word.ends_with('$')
    };
    while let Some((_, letter)) = letters.next_if(|&(_, letter)| !is_end(&word, letter)) {
        match letter {
            '\\' => unescape(letters, &mut word),
            _ => word.push(letter),
        }
    }
    word
}

pub fn statements(text: &str) -> Vec<Statement> {
    let mut statements = Vec::new();
    let mut words = Vec::new();
    let mut start = 0;
    let mut letters = text.char_indices().peekable();
    while let Some(&(at, letter)) = letters.peek() {
        if words.is_empty() {
            start = at;
        }
        if !letter.is_ascii_whitespace() && !"#\"';{}".contains(letter) {
            words.push(bare_word(&mut letters));
            continue;
        }
        letters.next();
        match letter {
            '#' => _ = letters.find(|&(_, letter)| letter == '\n'),
            '"' | '\'' => words.push(quoted_word(&mut letters, letter)),
            ';' | '{' | '}' => {
                statements.push(Statement {
                    words: std::mem::take(&mut words),
                    end: letter,
                    span: start..at + 1,
                });
            }
            _ => {}
        }
    }
    statements
}

/// A word as it has to be written.
pub fn quoted(word: &str) -> String {
    if !word.is_empty()
        && !word.contains(|letter: char| letter.is_whitespace() || "#\"';{}\\".contains(letter))
    {
        return word.into();
    }
    let mut text = word.to_owned();
    for (plain, escaped) in
        [("\\", r"\\"), ("\"", "\\\""), ("\n", r"\n"), ("\r", r"\r"), ("\t", r"\t")]
    {
        text = text.replace(plain, escaped);
    }
    format!("\"{text}\"")
}

/// The line of a directive with these words.
pub fn line(words: &[String]) -> String {
    words.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" ") + ";"
}

/// Gives a directive an option such as `max_size=1g`, in the place of the one that it has.
pub fn set_option(words: &mut Vec<String>, option: String) {
    let name = option.split_inclusive('=').next().unwrap_or_default();
    match words.iter().position(|word| word.starts_with(name)) {
        Some(at) => words[at] = option,
        None => words.push(option),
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

#[test]
fn a_line_is_read_back_as_it_was_and_where_it_was() {
    let words = ["a", "", "b c;", r#"\.d"\n"#, "e\n"].map(String::from);
    let text = format!("x; # é\n  {} y;", line(&words));
    let statement = statements(&text).remove(1);
    assert_eq!(statement.words, words);
    assert_eq!(text[statement.span], line(&words));
}
