//! What mask `json` does at a place in a document, worked out from its paths alone.

use super::effect::{HashedAs, TokenKind};
use super::json::{self, Options};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Kept,
    Tokenised,
    /// Some paths below it are kept or tokenised.
    Partial,
    Dropped,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct JsonPlace {
    spec: String,
    /// The keys that lead here. `None` is any element of an array.
    steps: Vec<Option<String>>,
}

impl JsonPlace {
    pub fn root(spec: &str) -> JsonPlace {
        JsonPlace { spec: spec.into(), steps: Vec::new() }
    }

    pub fn is_root(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn member(&self, key: &str) -> JsonPlace {
        self.below(Some(key.into()))
    }

    pub fn element(&self) -> JsonPlace {
        self.below(None)
    }

    fn below(&self, step: Option<String>) -> JsonPlace {
        let mut place = self.clone();
        // Nothing changes below the depth that the mask parses.
        if place.steps.len() <= json::DEEPEST {
            place.steps.push(step);
        }
        place
    }

    fn options(&self) -> Option<Options> {
        super::options(self.spec.split_once(' ')?.1).ok()
    }

    pub fn fate(&self) -> Fate {
        let Some(options) = self.options() else { return Fate::Dropped };
        let paths = json::paths(&options.keep, &options.token);
        let mut rests = json::at_root(&paths);
        let is_tokenised =
            |rests: &[json::Rest]| rests.iter().any(|rest| rest.is_token && rest.steps.is_empty());
        for step in &self.steps {
            rests = match step {
                // An object that a token path ends at becomes one string.
                Some(_) if is_tokenised(&rests) => return Fate::Dropped,
                Some(key) => json::at_member(&rests, Some(key)),
                None => json::at_element(&rests, None),
            };
        }
        let is_kept =
            rests.iter().any(|rest| rest.steps.is_empty()) && !rests.iter().any(|rest| rest.is_token);
        match () {
            () if is_tokenised(&rests) => Fate::Tokenised,
            () if is_kept => Fate::Kept,
            () if rests.is_empty() => Fate::Dropped,
            () => Fate::Partial,
        }
    }

    /// The tokens of the text at a tokenised place.
    pub fn token_kind(&self) -> TokenKind {
        TokenKind {
            is_email: false,
            prefix: self.options().map(|options| options.prefix).unwrap_or_default(),
            fold: false,
            keep_empty: false,
            hashed_as: HashedAs::Text,
            search: None,
        }
    }

    /// The first few kept paths and tokenised paths, for a message.
    pub fn listed_paths(&self) -> (String, String) {
        const MOST: usize = 12;
        let list = |paths: &[super::json_path::Written]| match paths.len() {
            0 => "none".into(),
            count => {
                let shown: Vec<String> = paths.iter().take(MOST).map(ToString::to_string).collect();
                shown.join(", ") + if count > MOST { " and more" } else { "" }
            }
        };
        self.options().map(|options| (list(&options.keep), list(&options.token))).unwrap_or_default()
    }
}
