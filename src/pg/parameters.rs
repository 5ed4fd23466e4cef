//! The values that a client has bound to a statement.

use super::{Oid, boundary, text};
use pgrx::pg_sys;

#[derive(Clone, Copy)]
pub struct Parameters(pub(super) pg_sys::ParamListInfo);

impl Parameters {
    pub const NONE: Parameters = Parameters(std::ptr::null_mut());

    /// # Safety
    /// `list` is NULL, or valid while the handle is in use.
    pub unsafe fn new(list: pg_sys::ParamListInfo) -> Parameters {
        Parameters(list)
    }

    /// Hands over each value as its type prints it. A list that makes its values on demand, as
    /// PL/pgSQL's does, is not the client's, and counts as empty.
    pub fn each_as_text(self, mut visit: impl FnMut(Option<&[u8]>)) {
        // SAFETY: the handle is valid, and a list without a fetch hook holds `numParams` values.
        unsafe {
            let Some(list) = self.0.as_ref().filter(|list| list.paramFetch.is_none()) else { return };
            for parameter in list.params.as_slice(list.numParams as usize) {
                boundary::check_for_interrupts();
                if parameter.isnull || parameter.ptype == Oid::INVALID {
                    visit(None);
                    continue;
                }
                let (mut output, mut is_varlena) = (Oid::INVALID, false);
                pg_sys::getTypeOutputInfo(parameter.ptype, &mut output, &mut is_varlena);
                let printed = pg_sys::OidOutputFunctionCall(output, parameter.value);
                visit(Some(text::bytes(printed)));
                pg_sys::pfree(printed.cast());
            }
        }
    }
}
