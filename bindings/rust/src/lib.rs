//! ebbmalloc as Rust's global allocator, with its statistics, trim and named heaps.
//!
//! ```
//! #[global_allocator]
//! static HEAP: ebbmalloc::Ebbmalloc = ebbmalloc::Ebbmalloc;
//!
//! let buffer = std::sync::Arc::new(vec![1u8; 1 << 20]);
//! assert!(ebbmalloc::stats().live_bytes >= 1 << 20);
//! drop(buffer);
//! println!("{} bytes went back to the kernel", ebbmalloc::trim());
//! ```
//!
//! The environment variable `EBB_OPTIONS` sets the heap's options, as it does for a C program.

#![no_std]
#![deny(missing_docs, unsafe_op_in_unsafe_fn)]

use core::alloc::{GlobalAlloc, Layout};
use core::ffi::c_void;
use core::{mem, ptr};

mod heap;
pub use heap::{CreateError, Heap, HeapStats, WasEntered};

/// Every block has this alignment, and `ebb_realloc` keeps no more.
const MIN_ALIGNMENT: usize = 16;

extern "C" {
    fn ebb_malloc(size: usize) -> *mut c_void;
    fn ebb_calloc(count: usize, size: usize) -> *mut c_void;
    fn ebb_realloc(block: *mut c_void, size: usize) -> *mut c_void;
    fn ebb_aligned_alloc(alignment: usize, size: usize) -> *mut c_void;
    fn ebb_free(block: *mut c_void);
    fn ebb_usable_size(block: *const c_void) -> usize;
    fn ebb_trim() -> usize;
    fn ebb_stats_get(stats: *mut Stats, size: usize);
}

/// Brings the heap into a program that names the crate and calls none of it.
#[used]
static ANCHOR: unsafe extern "C" fn(usize) -> *mut c_void = ebb_malloc;

/// The allocator, for `#[global_allocator]`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ebbmalloc;

// SAFETY: the heap's calls are thread-safe, never unwind, and return null or a block of at least
// the size and alignment that they were asked for.
unsafe impl GlobalAlloc for Ebbmalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: both calls take any size, and a layout's alignment is a power of two.
        unsafe {
            if layout.align() <= MIN_ALIGNMENT {
                ebb_malloc(layout.size()).cast()
            } else {
                ebb_aligned_alloc(layout.align(), layout.size()).cast()
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`, and only the bytes of a new block are written.
        unsafe {
            if layout.align() <= MIN_ALIGNMENT {
                return ebb_calloc(1, layout.size()).cast();
            }
            let block = self.alloc(layout);
            if !block.is_null() {
                ptr::write_bytes(block, 0, layout.size());
            }
            block
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _layout: Layout) {
        // SAFETY: the caller passes a live block of this allocator.
        unsafe { ebb_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller passes a live block with its layout, and a size that is not zero and
        // makes a valid layout with the same alignment. Two live blocks never overlap.
        unsafe {
            if layout.align() <= MIN_ALIGNMENT {
                return ebb_realloc(block.cast(), size).cast();
            }
            if size >= layout.size() && size <= ebb_usable_size(block.cast()) {
                return block;
            }
            let home = heap::ebb_heap_of(block.cast());
            let moved = heap::ebb_heap_aligned_alloc(home, layout.align(), size).cast::<u8>();
            if !moved.is_null() {
                ptr::copy_nonoverlapping(block, moved, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

/// Compiles the heap's options in. They are written as in `EBB_OPTIONS`, which overrides them. Use
/// it once, in the program's own crate.
///
/// ```
/// ebbmalloc::default_options!("decay=5s,limit=90%");
/// ```
#[macro_export]
macro_rules! default_options {
    ($options:literal) => {
        const _: () = {
            const TEXT: &[u8] = $options.as_bytes();
            #[used]
            #[export_name = "ebb_default_options"]
            static WITH_NUL: [u8; TEXT.len() + 1] = {
                let mut bytes = [0; TEXT.len() + 1];
                let mut index = 0;
                while index < TEXT.len() {
                    bytes[index] = TEXT[index];
                    index += 1;
                }
                bytes
            };
        };
    };
}

/// The heap's statistics, as in C's `struct ebb_stats`.
#[repr(C)]
#[non_exhaustive]
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stats {
    /// Usable bytes of the blocks that the program holds.
    pub live_bytes: u64,
    /// Free blocks in thread caches.
    pub cached_bytes: u64,
    /// Other free memory that has not gone back yet.
    pub free_resident_bytes: u64,
    /// The allocator's own tables.
    pub metadata_bytes: u64,
    /// The sum of the four above.
    pub resident_bytes: u64,
    /// Address space.
    pub mapped_bytes: u64,
    /// All that has gone back to the kernel so far.
    pub returned_bytes: u64,
    /// Free page runs, resident or not.
    pub free_runs: u64,
    /// The size of all free runs.
    pub free_run_bytes: u64,
    /// The size of the largest.
    pub largest_free_run_bytes: u64,
    /// The share of the free runs that lies outside the largest.
    pub fragmentation: f64,
    /// Batches that thread caches took from the central lists.
    pub refills: u64,
    /// Batches that were sent back to the thread that allocated them.
    pub cross_thread_batches: u64,
    /// Merges of neighbouring free runs.
    pub coalesces: u64,
    /// System calls that gave memory back.
    pub purges: u64,
    /// Requests refused because of the option `limit`.
    pub limit_hits: u64,
    /// Thread caches in use.
    pub thread_caches: u64,
    /// How many size classes the heap has.
    pub size_classes: u64,
    /// The part of `free_resident_bytes` that live blocks keep resident.
    pub pinned_bytes: u64,
    /// An estimate of the most that `live_bytes` has been.
    pub peak_live_bytes: u64,
    /// The most that `resident_bytes` has been.
    pub peak_resident_bytes: u64,
}

/// Reads the statistics. They are exact while no other thread is in the allocator.
#[must_use]
pub fn stats() -> Stats {
    let mut stats = Stats::default();
    // SAFETY: the call writes as many bytes as it is told, and any bits are a valid `Stats`.
    unsafe { ebb_stats_get(&mut stats, mem::size_of::<Stats>()) };
    stats
}

/// Empties every thread's cache and gives all free pages back. Returns the bytes given back.
pub fn trim() -> usize {
    // SAFETY: the call has no precondition.
    unsafe { ebb_trim() }
}
