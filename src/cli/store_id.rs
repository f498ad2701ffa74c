//! `evictd store-id`, a helper for Squid's `store_id_program`.

use std::io::{self, BufRead, Write};

use crate::proxy::KeyRules;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    rules: KeyRules,
}

/// A request is a channel's number if the helper is concurrent, a URL, and more that is of no use here.
fn answer(rules: &KeyRules, request: &[u8]) -> Vec<u8> {
    let mut words = request.split(|&byte| byte == b' ').peekable();
    let channel = words.next_if(|word| word.iter().all(u8::is_ascii_digit));
    let mut answer = channel.map_or(Vec::new(), |channel| [channel, b" "].concat());
    let (url, mut key) = (words.next().unwrap_or_default(), Vec::new());
    rules.rewrite(url, &mut key);
    if key == url {
        answer.extend(b"ERR\n");
        return answer;
    }
    // Squid would percent-decode a value that is not quoted.
    answer.extend(b"OK store-id=\"");
    for byte in key {
        answer.extend(b"\"\\".contains(&byte).then_some(b'\\'));
        answer.push(byte);
    }
    answer.extend(b"\"\n");
    answer
}

pub fn run(Args { rules }: Args) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    for request in io::stdin().lock().split(b'\n') {
        stdout.write_all(&answer(&rules, &request?))?;
    }
    Ok(())
}

#[test]
fn a_changed_url_is_quoted_and_any_other_is_left_to_squid() {
    let rules = KeyRules { ignored_params: vec!["a".into()], ..KeyRules::default() };
    assert_eq!(
        answer(&rules, br#"7 http://h/%20"?a=1&b=\ ::1/- - GET"#),
        br#"7 OK store-id="http://h/%20\"?b=\\""#.iter().chain(b"\n").copied().collect::<Vec<_>>()
    );
    assert_eq!(answer(&rules, b"http://h/?b=1 -"), b"ERR\n");
}
