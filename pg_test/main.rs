//! Tests against real servers, one file per topic. Run them with `scripts/test-server`.

mod suggest;
mod support;
