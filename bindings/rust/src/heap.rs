//! Named heaps.

use core::alloc::Layout;
use core::ffi::c_void;
use core::ptr::NonNull;
use core::{fmt, mem};

/// With their NULs.
const NAME_BYTES: usize = 64;
const OPTIONS_BYTES: usize = 256;

extern "C" {
    fn ebb_heap_create(name: *const u8, options: *const u8) -> *mut c_void;
    fn ebb_heap_enter(heap: *mut c_void) -> *mut c_void;
    pub(crate) fn ebb_heap_aligned_alloc(
        heap: *mut c_void,
        alignment: usize,
        size: usize,
    ) -> *mut c_void;
    pub(crate) fn ebb_heap_of(block: *const c_void) -> *mut c_void;
    fn ebb_heap_stats_get(heap: *mut c_void, stats: *mut HeapStats, size: usize);
    fn ebb_heap_close(heap: *mut c_void);
    fn ebb_heap_reset(heap: *mut c_void) -> bool;
    fn ebb_heap_destroy(heap: *mut c_void) -> bool;
}

/// A heap with its own count and limit. Dropping it frees nothing: it ends with its last block.
///
/// ```
/// #[global_allocator]
/// static HEAP: ebbmalloc::Ebbmalloc = ebbmalloc::Ebbmalloc;
///
/// let tenant = ebbmalloc::Heap::new("tenant", "limit=64M").unwrap();
/// let rows = tenant.enter(|| vec![0u64; 1000]);
/// assert!(tenant.stats().live_bytes >= 8 * rows.len() as u64);
/// ```
#[derive(Debug)]
pub struct Heap(NonNull<c_void>);

// SAFETY: any thread may use any heap, and many at once.
unsafe impl Send for Heap {}
// SAFETY: as above. What must be done alone takes the heap exclusively.
unsafe impl Sync for Heap {}

/// Why there is no new heap.
#[non_exhaustive]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CreateError {
    /// The name has more than 63 bytes, or a NUL.
    Name,
    /// The options have more than 255 bytes, or a NUL.
    Options,
    /// An option is bad, which standard error then explains, or there is no room for another heap.
    Refused,
}

impl fmt::Display for CreateError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Name => "a heap's name has at most 63 bytes, and no NUL",
            Self::Options => "a heap's options have at most 255 bytes, and no NUL",
            Self::Refused => "a bad option, or no room for another heap",
        })
    }
}

/// Nothing was freed, since libraries may hold blocks of a heap that has been entered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WasEntered;

/// A heap's statistics, as in C's `struct ebb_heap_stats`.
#[repr(C)]
#[non_exhaustive]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HeapStats {
    /// Usable bytes of the blocks that the program holds.
    pub live_bytes: u64,
    /// How many those are.
    pub live_blocks: u64,
    /// Free blocks in thread caches.
    pub cached_bytes: u64,
    /// All its memory, as its limit counts it.
    pub held_bytes: u64,
    /// Its limit, or 0 for none.
    pub limit_bytes: u64,
    /// Requests refused because of that.
    pub limit_hits: u64,
}

/// The crate does not depend on `alloc`, so there is no `CString`.
fn with_nul<const BYTES: usize>(text: &str) -> Option<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    bytes[..BYTES - 1]
        .get_mut(..text.len())?
        .copy_from_slice(text.as_bytes());
    (!text.contains('\0')).then_some(bytes)
}

/// Goes back to a heap when it is dropped, in a panic too.
struct Return(*mut c_void);

impl Drop for Return {
    fn drop(&mut self) {
        // SAFETY: the thread was in this heap, and an outer `enter` still borrows it.
        unsafe { ebb_heap_enter(self.0) };
    }
}

impl Heap {
    /// `options` is empty, or such as `"limit=64M,dump=off"`.
    ///
    /// # Errors
    /// See [`CreateError`].
    pub fn new(name: &str, options: &str) -> Result<Self, CreateError> {
        let name = with_nul::<NAME_BYTES>(name).ok_or(CreateError::Name)?;
        let options = with_nul::<OPTIONS_BYTES>(options).ok_or(CreateError::Options)?;
        // SAFETY: both strings end in a NUL, and the call keeps neither.
        let heap = unsafe { ebb_heap_create(name.as_ptr(), options.as_ptr()) };
        NonNull::new(heap).map(Self).ok_or(CreateError::Refused)
    }

    /// Runs `work` with this thread's allocations going to the heap. A future that it returns runs
    /// outside. At the limit `try_reserve` fails, and other allocations abort the program.
    pub fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the heap is open, and stays so until the thread has left it.
        let _left = Return(unsafe { ebb_heap_enter(self.0.as_ptr()) });
        work()
    }

    /// Allocates without entering the heap, so that it can still be reset. [`crate::Ebbmalloc`] can
    /// also free the block.
    #[must_use]
    pub fn allocate(&self, layout: Layout) -> Option<NonNull<u8>> {
        // SAFETY: the heap is open, and a layout's alignment is a power of two.
        let block =
            unsafe { ebb_heap_aligned_alloc(self.0.as_ptr(), layout.align(), layout.size()) };
        NonNull::new(block.cast())
    }

    /// They are exact while no other thread uses the heap.
    #[must_use]
    pub fn stats(&self) -> HeapStats {
        let mut stats = HeapStats::default();
        // SAFETY: the call writes as many bytes as it is told, and any bits are valid statistics.
        unsafe { ebb_heap_stats_get(self.0.as_ptr(), &mut stats, mem::size_of::<HeapStats>()) };
        stats
    }

    /// Frees all its blocks at once, and runs no destructor.
    ///
    /// # Errors
    /// If the heap has ever been entered.
    ///
    /// # Safety
    /// No thread may use or free any of its blocks, now or later.
    pub unsafe fn reset(&mut self) -> Result<(), WasEntered> {
        // SAFETY: the heap is open, and the caller has given up its blocks.
        let is_done = unsafe { ebb_heap_reset(self.0.as_ptr()) };
        is_done.then_some(()).ok_or(WasEntered)
    }

    /// As [`Heap::reset`], and ends the heap.
    ///
    /// # Errors
    /// Gives the heap back if it has ever been entered.
    ///
    /// # Safety
    /// As for [`Heap::reset`].
    pub unsafe fn destroy(self) -> Result<(), Self> {
        // SAFETY: as in `reset`. A heap that has ended is not closed again.
        if !unsafe { ebb_heap_destroy(self.0.as_ptr()) } {
            return Err(self);
        }
        mem::forget(self);
        Ok(())
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        // SAFETY: this is the only handle, and the blocks stay valid.
        unsafe { ebb_heap_close(self.0.as_ptr()) }
    }
}
