//! Calling other functions. The calls check no privilege, and pass no gate.

use super::boundary::guard;
use super::call::{Call, Output};
use super::{Oid, text, value};
use crate::error::{Error, Result};
use pgrx::pg_sys::{self, Datum, ffi::pg_guard_ffi_boundary};
use std::ptr::null_mut;

/// The arguments that `build::redirect` puts in front of the real ones.
pub const PREFIX: usize = 2;

/// The function that a redirected call was meant for.
#[derive(Clone, Copy)]
pub struct Callee {
    call: pg_sys::FunctionCallInfo,
    /// The columns of the records that it returns, or NULL.
    columns: pg_sys::TupleDesc,
}

/// What is left to do for a redirected call.
#[derive(Clone, Copy)]
pub enum Step<S> {
    Done(Output),
    /// Call the function, and then finish with this state.
    Invoke(Callee, S),
}

/// As `call::enter`, for a function that stands in for another. That one is called outside `guard`, so
/// that its errors pass unchanged.
///
/// # Safety
/// As `call::enter`.
pub unsafe fn enter_and_forward<S: Copy>(
    call: pg_sys::FunctionCallInfo,
    before: impl FnOnce(Call) -> Result<Step<S>> + Copy,
    after: impl FnOnce(Call, S, Output) -> Output + Copy,
) -> Datum {
    // SAFETY: the caller's promise; all that this frame holds is `Copy`.
    unsafe {
        let Output(result) = match guard(|| before(Call(call))) {
            Step::Done(output) => output,
            Step::Invoke(callee, state) => {
                callee.take_arguments(Call(call));
                let output = invoke_unguarded(callee.call);
                guard(|| Ok(after(Call(call), state, output)))
            }
        };
        (*call).isnull = result.is_none();
        result.unwrap_or(Datum::null())
    }
}

unsafe fn new_call(
    function: Oid,
    arguments: usize,
    memory: pg_sys::MemoryContext,
) -> pg_sys::FunctionCallInfo {
    // SAFETY: room for the header and the arguments, in memory that outlives their use.
    unsafe {
        let size =
            size_of::<pg_sys::FunctionCallInfoBaseData>() + arguments * size_of::<pg_sys::NullableDatum>();
        let call = pg_sys::MemoryContextAllocZero(memory, size).cast::<pg_sys::FunctionCallInfoBaseData>();
        (*call).flinfo = pg_sys::MemoryContextAllocZero(memory, size_of::<pg_sys::FmgrInfo>()).cast();
        (*call).nargs = arguments as i16;
        pg_sys::fmgr_info_cxt(function, (*call).flinfo, memory);
        call
    }
}

unsafe fn invoke(call: pg_sys::FunctionCallInfo) -> Output {
    // SAFETY: the caller's promise that the call is complete.
    unsafe { pg_guard_ffi_boundary(|| invoke_unguarded(call)) }
}

/// An error jumps over the caller.
unsafe fn invoke_unguarded(call: pg_sys::FunctionCallInfo) -> Output {
    // SAFETY: the call is complete, and a strict function never sees NULL.
    unsafe {
        let info = &*(*call).flinfo;
        if info.fn_strict
            && (*call).args.as_slice((*call).nargs as usize).iter().any(|argument| argument.isnull)
        {
            if let Some(set) =
                (*call).resultinfo.cast::<pg_sys::ReturnSetInfo>().as_mut().filter(|_| info.fn_retset)
            {
                set.isDone = pg_sys::ExprDoneCond::ExprEndResult;
            }
            return Output::NULL;
        }
        (*call).isnull = false;
        let function = info.fn_addr.expect("fmgr_info sets the address");
        let result = function(call);
        Output((!(*call).isnull).then_some(result))
    }
}

impl Callee {
    /// `call` has a spec, so the rewrite made it, with arguments that fit `function`.
    pub fn new(call: Call, function: Oid) -> Callee {
        // SAFETY: the callee gets a copy of the call's expression as it was before the redirect.
        unsafe {
            let info = &*(*call.0).flinfo;
            let inner = new_call(function, call.argument_count() - PREFIX, info.fn_mcxt);
            let memory = pg_sys::MemoryContextSwitchTo(info.fn_mcxt);
            let original = &mut *pg_sys::copyObjectImpl(info.fn_expr.cast()).cast::<pg_sys::FuncExpr>();
            (original.funcid, original.args) =
                (function, pg_sys::list_copy_tail(original.args, PREFIX as i32));
            let mut columns = null_mut();
            if original.funcretset && original.funcresulttype == pg_sys::RECORDOID {
                pg_sys::get_expr_result_type((&raw mut *original).cast(), null_mut(), &mut columns);
            }
            if !columns.is_null() {
                pg_sys::BlessTupleDesc(columns);
            }
            pg_sys::MemoryContextSwitchTo(memory);
            (*(*inner).flinfo).fn_expr = (&raw mut *original).cast();
            Callee { call: inner, columns }
        }
    }

    /// For a `function` that takes none, and is called in the same way as the caller.
    pub fn without_arguments(call: Call, function: Oid) -> Callee {
        // SAFETY: the handle is valid.
        Callee { call: unsafe { new_call(function, 0, (*(*call.0).flinfo).fn_mcxt) }, columns: null_mut() }
    }

    fn take_arguments(self, call: Call) {
        // SAFETY: `new` made room for these arguments. A set-returning call has a ReturnSetInfo.
        unsafe {
            let (outer, inner) = (&*call.0, &mut *self.call);
            (inner.context, inner.resultinfo, inner.fncollation) =
                (outer.context, outer.resultinfo, outer.fncollation);
            let (given, taken) = (outer.args.as_slice(outer.nargs as usize), inner.nargs as usize);
            inner.args.as_mut_slice(taken).copy_from_slice(&given[given.len() - taken..]);
            // In a select list the executor takes the columns from the function called, and ours declares none.
            if !self.columns.is_null()
                && let Some(set) = inner.resultinfo.cast::<pg_sys::ReturnSetInfo>().as_mut()
                && set.expectedDesc.is_null()
            {
                set.expectedDesc = self.columns;
            }
        }
    }

    /// An error becomes a panic, for `boundary::catch`.
    pub fn invoke(&self, call: Call) -> Output {
        self.take_arguments(call);
        // SAFETY: the call is complete.
        unsafe { invoke(self.call) }
    }

    /// A result `(bigint, boolean)`, for a callee that returns such a record.
    pub fn record(&self, number: i64, flag: bool) -> Output {
        // SAFETY: the descriptor is the callee's own, and is checked to have two columns.
        unsafe {
            let mut descriptor = null_mut();
            pg_sys::get_call_result_type(self.call, null_mut(), &mut descriptor);
            assert_eq!(descriptor.as_ref().map(|descriptor| descriptor.natts), Some(2));
            let (mut values, mut nulls) = ([Datum::from(number), flag.into()], [false; 2]);
            let tuple = pg_sys::heap_form_tuple(
                pg_sys::BlessTupleDesc(descriptor),
                values.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            Output(Some(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)))
        }
    }
}

pub fn require_execute(function: Oid) -> Result<()> {
    // SAFETY: has_function_privilege(oid, text).
    let granted = unsafe {
        value::call(
            pg_sys::F_HAS_FUNCTION_PRIVILEGE_OID_TEXT,
            &[function.into(), value::text_datum("EXECUTE")],
        )
    };
    if granted.value() == 0 {
        let message = format!("permission denied for function {}", super::catalog::signature(function));
        return Err(Error::refused("function", message, "Ask an administrator to grant EXECUTE on it."));
    }
    Ok(())
}

/// Calls a function that the caller has checked to be `(jsonb) -> text`.
pub fn json_to_text(function: Oid, json: &str) -> Option<String> {
    // SAFETY: the caller's check.
    unsafe {
        let call = new_call(function, 1, pg_sys::CurrentMemoryContext);
        (*call).fncollation = pg_sys::DEFAULT_COLLATION_OID;
        (*call).args.as_mut_slice(1)[0].value = value::jsonb_datum(json);
        invoke(call).0.map(|result| text::from_server(value::varlena(result)).into_owned())
    }
}

/// The table that a name means on the search path.
pub fn table_named(name: &str) -> Oid {
    // SAFETY: an input function, given a C string.
    Oid::from(unsafe { value::call(pg_sys::F_REGCLASSIN, &[text::to_c(name).into()]) }.value() as u32)
}

/// The role that an argument of type `name` names, if there is one.
pub fn role_named(call: Call, index: usize) -> Option<Oid> {
    // SAFETY: a name is a C string.
    call.datum(index).map(|name| unsafe { pg_sys::get_role_oid(name.cast_mut_ptr(), true) })
}

/// Runs one of our own SQL commands, which holds no user's text.
pub fn run_sql(command: &'static str) {
    pgrx::Spi::run(command).expect("a valid command");
}
