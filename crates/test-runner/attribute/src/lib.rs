//! The `#[test]` attribute of `waypost-test-runner`. Rust wants an attribute in a crate of its own.

use proc_macro::{TokenStream, TokenTree};

/// Registers a function as a test. `#[ignore]` may stand beside it.
#[proc_macro_attribute]
pub fn test(_arguments: TokenStream, function: TokenStream) -> TokenStream {
    let mut tokens: Vec<TokenTree> = function.into_iter().collect();
    let keyword = tokens.iter().position(|token| token.to_string() == "fn");
    let keyword = keyword.expect("#[test] belongs on a function");
    let name = tokens[keyword + 1].to_string();
    let ignore = tokens[..keyword].iter().position(is_ignore);
    if let Some(brackets) = ignore {
        // The compiler accepts it only on its own tests.
        tokens.drain(brackets - 1..=brackets);
    }
    let ignored = ignore.is_some();
    let registration: TokenStream = format!("::waypost_test_runner::register!({name}, {ignored});")
        .parse()
        .expect("a function's name is a token");
    tokens.into_iter().chain(registration).collect()
}

fn is_ignore(token: &TokenTree) -> bool {
    matches!(token, TokenTree::Group(group) if group.stream().to_string().starts_with("ignore"))
}
