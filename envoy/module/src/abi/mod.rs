//! A safe layer over Envoy's ABI for dynamic modules, version v0.2.0, as Envoy 1.40 has it.
//!
//! `raw.rs` declares Envoy's functions, this file wraps them, and `hooks.rs` has the functions that Envoy calls.

mod hooks;
mod raw;

use std::ffi::c_void;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use raw::Buffer;
use smallvec::SmallVec;

use crate::filter::Route;

/// This many headers fit on the stack. Inside Envoy, an allocation costs far more than it does in a quiet process.
pub const USUAL_HEADERS: usize = 32;

/// Whether Envoy goes on with the request after a hook.
#[derive(Clone, Copy, PartialEq)]
pub enum Flow {
    Continue,
    /// Envoy holds the request back, and shows us its body.
    Buffer,
    /// Envoy holds the request back, and stops reading it once its buffer is full.
    Pause,
}

#[derive(Clone, Copy)]
pub enum Headers {
    Request = 0,
    Response = 2,
}

/// The facts about a connection, by their numbers in `envoy_dynamic_module_type_attribute_id`.
#[derive(Clone, Copy)]
pub enum Attribute {
    SourceAddress = 24,
    ServerName = 30,
    PeerSubject = 33,
    PeerDnsName = 35,
    LocalUri = 36,
    PeerUri = 37,
    PeerCertificateDigest = 38,
}

/// One request, for the length of one hook.
///
/// What Envoy lends lasts until the hook returns or a setter runs, so getters borrow this and setters borrow it
/// mutably. Envoy may free the request inside `respond` and `resume`, so those consume it.
pub struct Stream<'hook>(*mut c_void, PhantomData<&'hook ()>);

impl Stream<'_> {
    pub fn each_header<'s>(&'s self, of: Headers, mut visit: impl FnMut(&'s [u8], &'s [u8])) {
        // SAFETY: the stream is live. When Envoy says yes, it has written as many pairs as it has just counted, and
        // they last as long as this borrow does.
        unsafe {
            let count = raw::get_headers_size(self.0, of as u32);
            let mut pairs = SmallVec::<[[Buffer; 2]; USUAL_HEADERS]>::new();
            pairs.reserve_exact(count);
            if raw::get_headers(self.0, of as u32, pairs.as_mut_ptr()) {
                pairs.set_len(count);
            }
            pairs.iter().for_each(|[name, value]| visit(name.bytes(), value.bytes()));
        }
    }

    /// The socket's peer. The `source.address` attribute would follow X-Forwarded-For.
    pub fn peer_address(&self) -> &str {
        let mut found = Buffer::EMPTY;
        // SAFETY: the stream is live, and the text belongs to its connection.
        unsafe {
            raw::get_direct_remote_address(self.0, &mut found);
            str::from_utf8(found.bytes()).unwrap_or_default()
        }
    }

    /// `None` without TLS.
    pub fn has_client_certificate(&self) -> Option<bool> {
        const MUTUAL_TLS: u32 = 29;
        let mut found = false;
        // SAFETY: the stream is live.
        unsafe { raw::get_attribute_bool(self.0, MUTUAL_TLS, &mut found) }.then_some(found)
    }

    /// Empty if it is absent.
    pub fn attribute(&self, attribute: Attribute) -> &str {
        let mut found = Buffer::EMPTY;
        // SAFETY: the stream is live, and the text belongs to its connection.
        unsafe {
            raw::get_attribute_string(self.0, attribute as u32, &mut found);
            str::from_utf8(found.bytes()).unwrap_or_default()
        }
    }

    pub fn route(&self) -> Option<&Route> {
        // SAFETY: the stream is live. The pointer is null, or one that `per_route_config_new` made, which the
        // stream's route keeps alive.
        unsafe { raw::get_route_config(self.0).cast::<Route>().as_ref() }
    }

    /// Envoy's buffer, and then the chunk that has just come, unless that is the same buffer.
    fn body_parts(&self) -> &'static [u32] {
        const RECEIVED: u32 = 0;
        const BUFFERED: u32 = 1;
        // SAFETY: the stream is live.
        if unsafe { raw::received_buffered_body(self.0) } { &[BUFFERED] } else { &[BUFFERED, RECEIVED] }
    }

    pub fn body_length(&self) -> u64 {
        // SAFETY: the stream is live.
        self.body_parts().iter().map(|&part| unsafe { raw::get_body_size(self.0, part) } as u64).sum()
    }

    /// A copy of all that has come so far.
    pub fn body(&self) -> Vec<u8> {
        let mut body = Vec::new();
        for &part in self.body_parts() {
            // SAFETY: the stream is live. Envoy writes as many chunks as it has just counted, and they are copied
            // before anything can change them.
            unsafe {
                let mut chunks = vec![Buffer::EMPTY; raw::get_body_chunks_size(self.0, part)];
                raw::get_body_chunks(self.0, part, chunks.as_mut_ptr());
                chunks.iter().for_each(|chunk| body.extend_from_slice(chunk.bytes()));
            }
        }
        body
    }

    /// Past its limit, Envoy would answer 413 itself.
    pub fn raise_buffer_limit(&mut self, bytes: u64) {
        // SAFETY: the stream is live.
        unsafe {
            if raw::get_buffer_limit(self.0) < bytes {
                raw::set_buffer_limit(self.0, bytes);
            }
        }
    }

    /// Replaces every copy. An empty value removes the header.
    pub fn set_header(&mut self, of: Headers, name: &[u8], value: &[u8]) {
        let value = if value.is_empty() { Buffer::EMPTY } else { value.into() };
        // SAFETY: the stream is live, and Envoy copies both texts.
        unsafe { raw::set_header(self.0, of as u32, name.into(), value) };
    }

    pub fn add_header(&mut self, of: Headers, name: &[u8], value: &[u8]) {
        // SAFETY: the stream is live, and Envoy copies both texts.
        unsafe { raw::add_header(self.0, of as u32, name.into(), value.into()) };
    }

    pub fn set_metadata<'a>(&mut self, namespace: &str, entries: impl Iterator<Item = (&'a [u8], &'a [u8])>) {
        let entries = pairs(entries);
        // SAFETY: the stream is live, and Envoy copies every text.
        unsafe { raw::set_metadata(self.0, namespace.into(), entries.as_ptr(), entries.len()) }
    }

    pub fn count(&mut self, counter: Counter) {
        // SAFETY: the stream is live, and Envoy checks the number.
        unsafe { raw::increment_counter(self.0, counter.0, ptr::null(), 0, 1) };
    }

    /// Answers the client. `details` is for `%RESPONSE_CODE_DETAILS%`.
    pub fn respond<'a>(
        self,
        status: u16,
        headers: impl Iterator<Item = (&'a [u8], &'a [u8])>,
        body: &str,
        details: &str,
    ) {
        let headers = pairs(headers);
        // SAFETY: the stream is live, and Envoy has copied every text when this returns.
        unsafe {
            raw::send_response(
                self.0,
                status.into(),
                headers.as_ptr(),
                headers.len(),
                body.into(),
                details.into(),
            )
        }
    }

    /// Lets a paused request go on.
    pub fn resume(self) {
        // SAFETY: the stream is live.
        unsafe { raw::continue_decoding(self.0) }
    }

    /// It must be dropped by the time that the filter is, since the worker may end after that.
    pub fn scheduler(&self) -> Option<Scheduler> {
        // SAFETY: the stream is live.
        NonNull::new(unsafe { raw::scheduler_new(self.0) }).map(Scheduler)
    }
}

fn pairs<'a>(entries: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> SmallVec<[[Buffer; 2]; 4]> {
    let mut pairs = SmallVec::new();
    entries.for_each(|(name, value)| pairs.push([name.into(), value.into()]));
    pairs
}

/// Has Envoy call the filter's `scheduled` on its worker, unless the client has left.
pub struct Scheduler(NonNull<c_void>);

// SAFETY: Envoy makes a scheduler to be used and deleted on any thread.
unsafe impl Send for Scheduler {}

impl Scheduler {
    pub fn wake(&self) {
        // SAFETY: the scheduler is live until it is dropped.
        unsafe { raw::scheduler_commit(self.0.as_ptr(), 0) }
    }
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        // SAFETY: this is the scheduler's only owner.
        unsafe { raw::scheduler_delete(self.0.as_ptr()) }
    }
}

/// Envoy's side of one filter configuration, while that is being made on the main thread.
pub struct Setup(*mut c_void);

#[derive(Clone, Copy)]
pub struct Counter(usize);

impl Setup {
    pub fn define_counter(&self, name: &str) -> Counter {
        let mut number = 0;
        // SAFETY: the configuration is live, and Envoy copies the name.
        unsafe { raw::define_counter(self.0, name.into(), ptr::null(), 0, &mut number) };
        Counter(number)
    }

    pub fn is_validation(&self) -> bool {
        // SAFETY: this is the main thread, as the call requires.
        unsafe { raw::is_validation_mode() }
    }
}

#[derive(Clone, Copy)]
pub enum Level {
    Warning = 3,
    Error = 4,
}

/// Writes each line to Envoy's own log.
pub fn log(level: Level, lines: &str) {
    for line in lines.lines() {
        // SAFETY: any thread may log, and Envoy copies the text.
        unsafe { raw::log(level as u32, line.into()) }
    }
}
