//! The functions of Envoy's `abi.h` that we call. Envoy refuses to load a module that names one which it lacks.

use std::ffi::{c_int, c_void};

/// Both `envoy_buffer` and `module_buffer`. Two of them are a header.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Buffer {
    start: *const u8,
    length: usize,
}

impl Buffer {
    pub const EMPTY: Self = Self { start: std::ptr::null(), length: 0 };

    /// # Safety
    /// The bytes must stay as they are for `'a`.
    pub unsafe fn bytes<'a>(self) -> &'a [u8] {
        if self.start.is_null() {
            return &[];
        }
        // SAFETY: the caller vouches for all but null, which is how Envoy says "nothing".
        unsafe { std::slice::from_raw_parts(self.start, self.length) }
    }
}

impl From<&[u8]> for Buffer {
    fn from(bytes: &[u8]) -> Self {
        Self { start: bytes.as_ptr(), length: bytes.len() }
    }
}

impl From<&str> for Buffer {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

type Envoy = *mut c_void;

macro_rules! callbacks {
    ($($symbol:literal fn $name:ident($($parameter:ident: $type:ty),*) $(-> $result:ty)?;)*) => {
        unsafe extern "C" {$(
            #[link_name = concat!("envoy_dynamic_module_callback_", $symbol)]
            pub fn $name($($parameter: $type),*) $(-> $result)?;
        )*}
    };
}

callbacks! {
    "log" fn log(level: u32, message: Buffer);
    "is_validation_mode" fn is_validation_mode() -> bool;
    "get_most_specific_route_config" fn get_route_config(stream: Envoy) -> *const c_void;
    "http_get_headers_size" fn get_headers_size(stream: Envoy, kind: u32) -> usize;
    "http_get_headers" fn get_headers(stream: Envoy, kind: u32, found: *mut [Buffer; 2]) -> bool;
    "http_set_header" fn set_header(stream: Envoy, kind: u32, name: Buffer, value: Buffer) -> bool;
    "http_add_header" fn add_header(stream: Envoy, kind: u32, name: Buffer, value: Buffer) -> bool;
    "http_get_body_size" fn get_body_size(stream: Envoy, kind: u32) -> usize;
    "http_get_body_chunks_size" fn get_body_chunks_size(stream: Envoy, kind: u32) -> usize;
    "http_get_body_chunks" fn get_body_chunks(stream: Envoy, kind: u32, found: *mut Buffer) -> bool;
    "http_received_buffered_request_body" fn received_buffered_body(stream: Envoy) -> bool;
    "http_get_buffer_limit" fn get_buffer_limit(stream: Envoy) -> u64;
    "http_set_buffer_limit" fn set_buffer_limit(stream: Envoy, bytes: u64);
    "http_get_downstream_direct_remote_address" fn get_direct_remote_address(stream: Envoy, found: *mut Buffer) -> bool;
    "http_filter_get_attribute_string" fn get_attribute_string(stream: Envoy, id: u32, found: *mut Buffer) -> bool;
    "http_filter_get_attribute_bool" fn get_attribute_bool(stream: Envoy, id: u32, found: *mut bool) -> bool;
    "http_set_dynamic_metadata_string_batch"
        fn set_metadata(stream: Envoy, namespace: Buffer, entries: *const [Buffer; 2], count: usize);
    "http_send_response"
        fn send_response(stream: Envoy, status: u32, headers: *const [Buffer; 2], count: usize, body: Buffer, details: Buffer);
    "http_filter_continue_decoding" fn continue_decoding(stream: Envoy);
    "http_filter_scheduler_new" fn scheduler_new(stream: Envoy) -> Envoy;
    "http_filter_scheduler_commit" fn scheduler_commit(scheduler: Envoy, event: u64);
    "http_filter_scheduler_delete" fn scheduler_delete(scheduler: Envoy);
    "http_filter_config_define_counter"
        fn define_counter(config: Envoy, name: Buffer, labels: *const Buffer, count: usize, number: *mut usize) -> u32;
    "http_filter_increment_counter"
        fn increment_counter(stream: Envoy, number: usize, labels: *const Buffer, count: usize, by: u64) -> u32;
}

unsafe extern "C" {
    /// From the C library. Envoy has no hook for its own end.
    pub fn atexit(run: extern "C" fn()) -> c_int;
}
