//! Offers the PostgreSQL form of a query written for MySQL or SQL Server. Advice only:
//! sqlparser recognises the dialect, and its tokens are then rearranged.

use sqlparser::dialect::{Dialect, MsSqlDialect, MySqlDialect};
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, Tokenizer};

/// sqlparser recurses, with large frames. These keep it far from the end of the stack.
const MOST_TOKENS: usize = 2000;
const DEEPEST: usize = 12;

const RENAMED: [(&str, &str); 5] = [
    ("getdate", "now"),
    ("ifnull", "coalesce"),
    ("isnull", "coalesce"),
    ("len", "length"),
    ("rand", "random"),
];

/// The dialect's name and the translation, if the text is in one and needs translating.
pub fn translate(sql: &str) -> Option<(&'static str, String)> {
    let dialects: [(&str, &dyn Dialect); 2] = [("MySQL", &MySqlDialect {}), ("SQL Server", &MsSqlDialect {})];
    dialects.into_iter().find_map(|(name, dialect)| {
        let tokens = Tokenizer::new(dialect, sql)
            .with_unescape(false)
            .tokenize()
            .ok()
            .filter(|tokens| tokens.len() <= MOST_TOKENS)?;
        let fixed = rearrange(&tokens, name == "SQL Server");
        let unchanged = fixed == tokens.iter().map(Token::to_string).collect::<String>();
        (!unchanged
            && Parser::new(dialect)
                .with_recursion_limit(DEEPEST)
                .with_tokens(tokens)
                .parse_statements()
                .is_ok())
        .then_some((name, fixed))
    })
}

fn rearrange(tokens: &[Token], has_top: bool) -> String {
    let mut fixed = String::new();
    // For each open parenthesis, the TOP that must become a LIMIT where it closes.
    let mut limits: Vec<Option<&str>> = vec![None];
    let close = |fixed: &mut String, limit: Option<&str>| {
        if let Some(limit) = limit {
            *fixed = format!("{} LIMIT {limit}", fixed.trim_end());
        }
    };
    let mut at = 0;
    while let Some(token) = tokens.get(at) {
        let (places, next): (Vec<usize>, Vec<&Token>) = (at + 1..)
            .zip(&tokens[at + 1..])
            .filter(|(_, token)| !matches!(token, Token::Whitespace(_)))
            .take(4)
            .unzip();
        let keyword = if let Token::Word(word) = token { word.keyword } else { Keyword::NoKeyword };
        at += 1;
        match (token, keyword, &next[..]) {
            (
                _,
                Keyword::TOP,
                [Token::Number(count, _), ..] | [Token::LParen, Token::Number(count, _), Token::RParen, ..],
            ) if has_top => {
                if let Some(limit) = limits.last_mut() {
                    *limit = Some(count);
                }
                at = places
                    .get(if *next[0] == Token::LParen { 3 } else { 1 })
                    .copied()
                    .unwrap_or(tokens.len());
            }
            (_, Keyword::LIMIT, [Token::Number(offset, _), Token::Comma, Token::Number(count, _), ..]) => {
                fixed += &format!("LIMIT {count} OFFSET {offset}");
                at = places[2] + 1;
            }
            (Token::Word(word), ..) if matches!(word.quote_style, Some('`' | '[')) => {
                fixed += &format!("\"{}\"", word.value.replace('"', "\"\""))
            }
            (Token::Word(word), _, [Token::LParen, ..]) if word.quote_style.is_none() => {
                fixed += RENAMED
                    .iter()
                    .find(|(old, _)| old.eq_ignore_ascii_case(&word.value))
                    .map_or(&*word.value, |(_, new)| new);
            }
            _ => {
                match token {
                    Token::LParen => limits.push(None),
                    Token::RParen => close(&mut fixed, limits.pop().flatten()),
                    Token::SemiColon => close(&mut fixed, limits.last_mut().and_then(Option::take)),
                    _ => {}
                }
                fixed += &token.to_string();
            }
        }
    }
    close(&mut fixed, limits.pop().flatten());
    fixed
}
