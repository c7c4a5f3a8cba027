//! Named heaps.

use ebbmalloc::{CreateError, Heap, WasEntered};
use std::alloc::Layout;
use std::panic;

#[global_allocator]
static HEAP: ebbmalloc::Ebbmalloc = ebbmalloc::Ebbmalloc;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Line([u8; 64]);

#[test]
fn values_stay_in_their_heap_as_they_grow_and_outlive_its_handle() {
    let heap = Heap::new("tenant", "").unwrap();
    let mut lines = heap.enter(|| vec![Line([7; 64])]);
    lines.resize(1000, lines[0]);
    let outside = vec![1u8; 1000];
    assert_eq!(heap.stats().live_blocks, 1);
    assert!(heap.stats().live_bytes >= 64_000);
    drop((heap, outside));
    assert_eq!(lines[999].0, [7; 64]);
}

#[test]
fn a_limit_fails_a_reservation_and_a_panic_leaves_the_heap() {
    let heap = Heap::new("capped", "limit=1M").unwrap();
    let fits = || Vec::<u8>::new().try_reserve(2 << 20).is_ok();
    assert!(!heap.enter(fits));
    assert!(panic::catch_unwind(|| heap.enter(|| panic::resume_unwind(Box::new(())))).is_err());
    assert!(fits());
    assert_eq!(heap.stats().limit_hits, 1);
}

#[test]
fn only_a_heap_that_was_never_entered_is_freed_at_once() {
    let mut heap = Heap::new("request", "").unwrap();
    assert!(heap.allocate(Layout::new::<Line>()).is_some());
    // SAFETY: no block of these heaps is used.
    unsafe {
        assert_eq!(heap.reset(), Ok(()));
        assert_eq!(heap.stats().live_blocks, 0);
        heap.enter(|| ());
        assert_eq!(heap.reset(), Err(WasEntered));
        assert!(heap.destroy().is_err());
        assert!(Heap::new("request", "").unwrap().destroy().is_ok());
    }
}

#[test]
fn bad_names_and_options_are_errors() {
    let error = |name: &str, options: &str| Heap::new(name, options).err();
    assert_eq!(error(&"n".repeat(63), ""), None);
    assert_eq!(error(&"n".repeat(64), ""), Some(CreateError::Name));
    assert_eq!(error("a\0b", ""), Some(CreateError::Name));
    assert_eq!(error("a", &" ".repeat(256)), Some(CreateError::Options));
    assert_eq!(error("a", "limit=much"), Some(CreateError::Refused));
}
