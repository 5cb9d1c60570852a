//! What one run of a script may use beyond Rhai's own limits, which count neither time nor what closures hold.
//!
//! Rhai's callbacks belong to the one shared engine, so the state of a run is kept for each thread.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use rhai::{Array, Blob, Dynamic, EvalAltResult, ImmutableString, Map, Position, Scope};
use rustix::time::{ClockId, clock_gettime};

const CPU_TIME: Duration = Duration::from_millis(25);
/// A script can copy only what it reads, so this bounds what it can pile up in closures, keys and results.
const MAX_BYTES_READ: usize = 32 << 20;
const MAX_CAPTURED: usize = 2000;
/// Rhai sleeps this long, using no CPU, each time that a closure reads a variable which its caller has locked.
const STALL: Duration = Duration::from_millis(50);
const MAX_STALLS: u32 = 5;

thread_local! {
    static RUN: RefCell<Option<Run>> = const { RefCell::new(None) };
}

struct Run {
    cpu_at_start: Duration,
    /// The CPU time cannot run out before this. Reading the wall clock is much the cheaper of the two.
    next_check: Instant,
    last_step: Instant,
    stalls: u32,
    bytes_read: usize,
    /// The variables that closures hold, by address.
    captured: HashMap<usize, Dynamic>,
}

/// The limits apply to all that is evaluated on this thread until it is dropped.
pub struct Budget(());

impl Budget {
    pub fn start() -> Self {
        let now = Instant::now();
        RUN.set(Some(Run {
            cpu_at_start: cpu_time(),
            next_check: now + CPU_TIME,
            last_step: now,
            stalls: 0,
            bytes_read: 0,
            captured: HashMap::default(),
        }));
        Self(())
    }
}

impl Drop for Budget {
    fn drop(&mut self) {
        // Closures that hold each other would otherwise never be freed.
        for variable in RUN.take().iter_mut().flat_map(|run| run.captured.values_mut()) {
            if let Some(mut value) = variable.write_lock::<Dynamic>() {
                *value = Dynamic::UNIT;
            }
        }
    }
}

/// Wall time would refuse good requests on a busy machine.
fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

pub fn is_out_of_time() -> bool {
    RUN.with_borrow_mut(|run| {
        let (Some(run), now) = (run.as_mut(), Instant::now()) else { return false };
        let is_stall = now - std::mem::replace(&mut run.last_step, now) >= STALL && !run.captured.is_empty();
        if now < run.next_check {
            return false;
        }
        let left = CPU_TIME.saturating_sub(cpu_time().saturating_sub(run.cpu_at_start));
        run.next_check = now + left;
        run.stalls += u32::from(is_stall);
        left.is_zero() || run.stalls > MAX_STALLS
    })
}

/// Rhai reads a variable to put it into a closure too, so every captured one passes through here.
pub fn note_read(name: &str, scope: &Scope<'_>) -> Result<(), Box<EvalAltResult>> {
    let Some(variable) = scope.get(name) else { return Ok(()) };
    let Some(value) = variable.read_lock::<Dynamic>() else { return Ok(()) };
    if variable.is_shared() {
        let address = std::ptr::from_ref(&*value).addr();
        RUN.with_borrow_mut(|run| {
            _ = run.as_mut().map(|run| run.captured.entry(address).or_insert_with(|| variable.clone()))
        });
    }
    let size = Size::of(&value);
    charge(size.copied + size.longest_text)
}

pub fn charge(bytes: usize) -> Result<(), Box<EvalAltResult>> {
    let is_spent = |run: &mut Run| {
        run.bytes_read = run.bytes_read.saturating_add(bytes);
        run.bytes_read > MAX_BYTES_READ || run.captured.len() > MAX_CAPTURED
    };
    if RUN.with_borrow_mut(|run| run.as_mut().is_some_and(is_spent)) { Err(too_large()) } else { Ok(()) }
}

pub fn too_large() -> Box<EvalAltResult> {
    EvalAltResult::ErrorDataTooLarge("data".into(), Position::NONE).into()
}

#[derive(Default)]
pub struct Size {
    pub items: usize,
    /// The bytes of keys and blobs, which each copy of the value repeats. Copies share their text.
    pub copied: usize,
    pub longest_text: usize,
    /// It holds a closure, `user` or `request`, so it is more than plain data.
    pub has_object: bool,
}

impl Size {
    pub fn of(value: &Dynamic) -> Self {
        let mut size = Self::default();
        size.add(value);
        size
    }

    fn add(&mut self, value: &Dynamic) {
        self.items += 1;
        if let Some(text) = value.read_lock::<ImmutableString>() {
            self.longest_text = self.longest_text.max(text.len());
        } else if let Some(items) = value.read_lock::<Array>() {
            items.iter().for_each(|item| self.add(item));
        } else if let Some(members) = value.read_lock::<Map>() {
            self.copied += members.keys().map(|key| key.len()).sum::<usize>();
            members.values().for_each(|member| self.add(member));
        } else if let Some(bytes) = value.read_lock::<Blob>() {
            self.copied += bytes.len();
        } else if let Some(record) = value.read_lock::<super::record::Record>() {
            self.has_object = true;
            record.values().for_each(|member| self.add(member));
        } else {
            self.has_object |= value.is_fnptr();
        }
    }
}
