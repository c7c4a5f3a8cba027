/* ebbmalloc's named heaps for C++: a scope guard, and from C++17 on a memory resource. Neither owns
 * its heap, and for both a null pointer is the default heap. */
#ifndef EBBMALLOC_HPP
#define EBBMALLOC_HPP

#include <cstdlib>
#include <new>

#include "ebbmalloc.h"

#if __cplusplus >= 201703L
#include <memory_resource>
#endif

namespace ebb {

/* While it lives, this thread's malloc and new go to the heap. It must end on the same thread, so
 * don't let a coroutine or fiber carry it to another. */
class heap_scope {
  public:
    explicit heap_scope(ebb_heap *heap) noexcept : left_(ebb_heap_enter(heap)) {}
    ~heap_scope() {
        ebb_heap_enter(left_);
    }
    heap_scope(const heap_scope &) = delete;
    heap_scope &operator=(const heap_scope &) = delete;

  private:
    ebb_heap *left_;
};

#if __cplusplus >= 201703L

/* It does not enter the heap, so that can still be reset. */
class heap_resource final : public std::pmr::memory_resource {
  public:
    explicit heap_resource(ebb_heap *heap) noexcept : heap_(heap) {}
    ebb_heap *heap() const noexcept {
        return heap_;
    }

  private:
    void *do_allocate(size_t size, size_t alignment) override {
        void *const block = alignment <= 16 ? ebb_heap_malloc(heap_, size)
                                            : ebb_heap_aligned_alloc(heap_, alignment, size);
        if (block != nullptr)
            return block;
#ifdef __cpp_exceptions
        throw std::bad_alloc();
#else
        std::abort();
#endif
    }

    void do_deallocate(void *block, size_t /*size*/, size_t /*alignment*/) override {
        ebb_free(block);
    }

    /* Any could free another's blocks, but a container that took them over would lose them to a
     * reset of their heap. */
    bool do_is_equal(const std::pmr::memory_resource &other) const noexcept override {
#ifdef __cpp_rtti
        const heap_resource *const same = dynamic_cast<const heap_resource *>(&other);
        return same != nullptr && same->heap_ == heap_;
#else
        return this == &other;
#endif
    }

    ebb_heap *heap_;
};

#endif

} // namespace ebb

#endif
