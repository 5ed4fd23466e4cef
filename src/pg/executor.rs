//! Running queries: portals, and the way from the executor to the client.

use super::parameters::Parameters;
use super::plan::{Plan, Span};
use super::{boundary, list, text};
use crate::error::Result;
use pgrx::pg_sys::{self, CommandDest, DestReceiver, PortalStatus};
use std::ffi::c_void;

/// Where an executor sends its rows.
#[derive(Clone, Copy, PartialEq)]
pub enum Destination {
    /// Nowhere, or not decided yet.
    None,
    /// To the function that runs the query.
    Function,
    /// Into a store, to be fetched later.
    Store,
    Client,
}

impl Destination {
    /// # Safety
    /// `receiver` is NULL or valid.
    pub unsafe fn of(receiver: *const DestReceiver) -> Destination {
        // SAFETY: the caller's promise.
        match unsafe { receiver.as_ref() }.map(|receiver| receiver.mydest) {
            None | Some(CommandDest::DestNone) => Destination::None,
            Some(CommandDest::DestSPI | CommandDest::DestSQLFunction) => Destination::Function,
            Some(CommandDest::DestTuplestore) => Destination::Store,
            Some(_) => Destination::Client,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Portal(pg_sys::Portal);

impl Portal {
    pub fn active() -> Option<Portal> {
        // SAFETY: reads a global.
        Some(Portal(unsafe { pg_sys::ActivePortal })).filter(|portal| !portal.0.is_null())
    }

    pub fn named(name: &str) -> Option<Portal> {
        // SAFETY: takes any C string.
        Some(Portal(unsafe { pg_sys::GetPortalByName(text::to_c(name)) }))
            .filter(|portal| !portal.0.is_null())
    }

    pub fn plan(self) -> Option<Plan> {
        // SAFETY: the handle is valid, and `stmts` holds plans.
        unsafe { list::nth((*self.0).stmts, 0).map(|plan| Plan::new(plan)) }
    }

    /// The string that the portal's statement came from, and its place there.
    pub fn source(&self) -> (&[u8], Span) {
        // SAFETY: the handle is valid.
        (unsafe { text::bytes((*self.0).sourceText) }, self.plan().map(Plan::span).unwrap_or_default())
    }

    pub fn parameters(self) -> Parameters {
        // SAFETY: the handle is valid, and the list lasts as long as the portal.
        unsafe { Parameters::new((*self.0).portalParams) }
    }

    pub fn is_holdable(self) -> bool {
        // SAFETY: the handle is valid.
        unsafe { (*self.0).cursorOptions & pg_sys::CURSOR_OPT_HOLD as i32 != 0 }
    }

    fn change_held_status(self, from: PortalStatus::Type, to: PortalStatus::Type) {
        // SAFETY: the handle is valid. A portal that belongs to no transaction has no executor,
        // and can be dropped in either status.
        let portal = unsafe { &mut *self.0 };
        if portal.createSubid == 0 && portal.status == from {
            portal.status = to;
        }
    }

    /// Makes a held cursor one that "cannot be run".
    pub fn park(self) {
        self.change_held_status(PortalStatus::PORTAL_READY, PortalStatus::PORTAL_DONE);
    }

    pub fn unpark(self) {
        self.change_held_status(PortalStatus::PORTAL_DONE, PortalStatus::PORTAL_READY);
    }

    /// `dropped` must use the handle only to compare it.
    pub fn when_dropped(self, dropped: fn(Portal)) {
        #[repr(C)]
        struct Watch(pg_sys::MemoryContextCallback, Portal, fn(Portal));

        unsafe extern "C-unwind" fn fire(watch: *mut c_void) {
            // SAFETY: the argument is the `Watch` below, and this frame owns nothing.
            unsafe {
                let Watch(_, portal, dropped) = *watch.cast::<Watch>();
                boundary::guard(|| {
                    dropped(portal);
                    Ok(())
                })
            }
        }
        // SAFETY: the callback lives in the context that it watches.
        unsafe {
            let memory = (*self.0).portalContext;
            let watch = pg_sys::MemoryContextAlloc(memory, size_of::<Watch>()).cast::<Watch>();
            watch.write(Watch(
                pg_sys::MemoryContextCallback { func: Some(fire), arg: watch.cast(), ..Default::default() },
                self,
                dropped,
            ));
            pg_sys::MemoryContextRegisterResetCallback(memory, watch.cast());
        }
    }
}

/// Decides row by row what reaches the client.
pub trait RowLimit {
    /// `Ok(false)` ends the result here.
    fn admit(&self) -> Result<bool>;
}

/// A receiver that asks a gate before it passes each row on.
#[repr(C)]
pub struct LimitedReceiver<G> {
    outer: DestReceiver,
    inner: *mut DestReceiver,
    gate: *const G,
}

impl<G: RowLimit> LimitedReceiver<G> {
    /// # Safety
    /// `inner` and `gate` stay valid while the receiver is in use.
    pub unsafe fn new(inner: *mut DestReceiver, gate: *const G) -> LimitedReceiver<G> {
        let outer = DestReceiver {
            receiveSlot: Some(Self::receive),
            rStartup: Some(Self::startup),
            rShutdown: Some(Self::shutdown),
            rDestroy: None,
            // SAFETY: the caller's promise.
            mydest: unsafe { (*inner).mydest },
        };
        LimitedReceiver { outer, inner, gate }
    }

    pub fn receiver(&mut self) -> *mut DestReceiver {
        std::ptr::from_mut(self).cast()
    }

    unsafe extern "C-unwind" fn receive(slot: *mut pg_sys::TupleTableSlot, this: *mut DestReceiver) -> bool {
        // SAFETY: `this` came from `receiver`, and this frame owns nothing.
        unsafe {
            let LimitedReceiver { inner, gate, .. } = *this.cast::<Self>();
            boundary::guard(|| (*gate).admit())
                && (*inner).receiveSlot.is_some_and(|receive| receive(slot, inner))
        }
    }

    unsafe extern "C-unwind" fn startup(this: *mut DestReceiver, operation: i32, columns: pg_sys::TupleDesc) {
        // SAFETY: as above.
        unsafe {
            let inner = (*this.cast::<Self>()).inner;
            if let Some(startup) = (*inner).rStartup {
                startup(inner, operation, columns);
            }
        }
    }

    unsafe extern "C-unwind" fn shutdown(this: *mut DestReceiver) {
        // SAFETY: as above.
        unsafe {
            let inner = (*this.cast::<Self>()).inner;
            if let Some(shutdown) = (*inner).rShutdown {
                shutdown(inner);
            }
        }
    }
}
