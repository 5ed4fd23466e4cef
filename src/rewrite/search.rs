//! Option `searchable`: a value that is compared with the column is turned into its token first.

use crate::analysis::misleading::Search;
use crate::pg::{build, isolate};
use crate::policy::Policy;

pub fn tokenise_operands(searches: &[Search], policy: &Policy) {
    for search in searches {
        let kind = build::text(&serde_json::to_string(&search.kind).expect("a kind of token serialises"));
        let call = build::call(
            policy.install.function("_search"),
            search.argument.type_(),
            &[search.argument, kind],
        );
        isolate::replace_operand(search.operator, search.index, call);
    }
}
