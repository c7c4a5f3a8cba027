// Mixes gperftools' calls with malloc's family, and asks MallocExtension what servers ask.
#include <cstdint>
#include <gperftools/malloc_extension.h>
#include <gperftools/malloc_extension_c.h>
#include <gperftools/nallocx.h>
#include <gperftools/tcmalloc.h>
#include <unistd.h>

#include "check.h"

namespace {

constexpr std::align_val_t wide{256};
int handler_calls;

std::size_t property(const char *name) {
    std::size_t value = 0;
    CHECK(MallocExtension::instance()->GetNumericProperty(name, &value));
    return value;
}

std::size_t allocated() {
    std::size_t value = 0;
    CHECK(MallocExtension_GetNumericProperty("generic.current_allocated_bytes", &value));
    return value;
}

void give_to_free(void *block, std::size_t size, std::size_t alignment = 8) {
    CHECK(reinterpret_cast<std::uintptr_t>(block) % alignment == 0);
    const std::size_t usable = malloc_usable_size(block);
    CHECK(usable >= size && tc_malloc_size(block) == usable);
    CHECK(MallocExtension_GetAllocatedSize(block) == usable);
    CHECK(MallocExtension::instance()->GetAllocatedSize(block) == usable);
    CHECK(MallocExtension_GetOwnership(block) == MallocExtension_kOwned);
    CHECK(MallocExtension::instance()->GetOwnership(block) == MallocExtension::kOwned);
    free(memset(block, 1, usable));
}

void mix(std::size_t size) {
    const auto page = static_cast<std::size_t>(sysconf(_SC_PAGESIZE));
    const std::size_t before = allocated();
    void *aligned = nullptr;
    CHECK(tc_posix_memalign(&aligned, 128, size) == 0);
    give_to_free(aligned, size, 128);
    give_to_free(tc_malloc(size), tc_nallocx(size, 0));
    give_to_free(malloc(size), MallocExtension_GetEstimatedAllocatedSize(size));
    CHECK(MallocExtension::instance()->GetEstimatedAllocatedSize(size) == nallocx(size, 0));
    give_to_free(tc_malloc_skip_new_handler(size), size);
    give_to_free(tc_realloc(malloc(1), size), size);
    give_to_free(tc_memalign(64, size), size, 64);
    give_to_free(tc_valloc(size), size, page);
    give_to_free(tc_pvalloc(size), page, page);
    give_to_free(tc_new(size), size);
    give_to_free(tc_newarray(size), size);
    give_to_free(tc_new_nothrow(size, std::nothrow), size);
    give_to_free(tc_newarray_nothrow(size, std::nothrow), size);
    give_to_free(tc_new_aligned(size, wide), size, 256);
    give_to_free(tc_newarray_aligned(size, wide), size, 256);
    give_to_free(tc_new_aligned_nothrow(size, wide, std::nothrow), size, 256);
    give_to_free(tc_newarray_aligned_nothrow(size, wide, std::nothrow), size, 256);
    auto *const zeros = static_cast<char *>(tc_calloc(size, 2));
    CHECK(zeros[0] == 0 && zeros[2 * size - 1] == 0);
    free(zeros);

    tc_free(malloc(size));
    tc_cfree(malloc(size));
    tc_free_sized(malloc(size), size);
    tc_delete(::operator new(size));
    tc_delete_sized(::operator new(size), size);
    tc_delete_nothrow(::operator new(size), std::nothrow);
    tc_delete_aligned(::operator new(size, wide), wide);
    tc_delete_sized_aligned(::operator new(size, wide), size, wide);
    tc_delete_aligned_nothrow(::operator new(size, wide), wide, std::nothrow);
    tc_deletearray(::operator new[](size));
    tc_deletearray_sized(::operator new[](size), size);
    tc_deletearray_nothrow(::operator new[](size), std::nothrow);
    tc_deletearray_aligned(::operator new[](size, wide), wide);
    tc_deletearray_sized_aligned(::operator new[](size, wide), size, wide);
    tc_deletearray_aligned_nothrow(::operator new[](size, wide), wide, std::nothrow);
    CHECK_FIGURE(allocated() == before);
}

void check_failing_new() {
    const volatile std::size_t too_much = PTRDIFF_MAX;
    std::set_new_handler([] {
        if (++handler_calls % 2 == 0)
            throw std::bad_alloc();
    });
    CHECK(!tc_new_nothrow(too_much, std::nothrow) && handler_calls == 2);
    CHECK(!tc_newarray_aligned_nothrow(too_much, wide, std::nothrow) && handler_calls == 4);
    CHECK(!tc_malloc(too_much) && handler_calls == 4 && tc_set_new_mode(0) == 0);
    std::set_new_handler(nullptr);
    bool thrown = false;
    try {
        tc_delete(tc_new(too_much));
    } catch (const std::bad_alloc &) {
        thrown = true;
    }
    CHECK(thrown);
}

void check_release(void (*release)()) {
    const std::size_t before = allocated();
    void **const load = take_load();
    CHECK_FIGURE(differs_by_load(before, allocated()));
    CHECK_FIGURE(differs_by_load(before, static_cast<std::size_t>(tc_mallinfo().uordblks)));
    CHECK_FIGURE(property("generic.total_physical_bytes") >= allocated());
    drop_load(load);
    CHECK_FIGURE(property("generic.heap_size") ==
                 allocated() + property("tcmalloc.thread_cache_free_bytes") +
                     property("tcmalloc.central_cache_free_bytes") +
                     property("tcmalloc.transfer_cache_free_bytes") +
                     property("tcmalloc.pageheap_free_bytes") +
                     property("tcmalloc.pageheap_unmapped_bytes"));
    CHECK_FIGURE(property("tcmalloc.pageheap_free_bytes") > LOAD_BYTES / 2);
    const std::size_t resident = resident_bytes();
    const std::size_t returned = property("tcmalloc.pageheap_total_decommit_bytes");
    release();
    CHECK_FIGURE(resident_bytes() + LOAD_BYTES / 2 < resident);
    CHECK_FIGURE(property("tcmalloc.pageheap_total_decommit_bytes") > returned + LOAD_BYTES / 2);
    CHECK_FIGURE(property("tcmalloc.pageheap_free_bytes") < MIB);
}

void check_idling(void (*idle)()) {
    drop_load(take_load());
    const std::size_t cached = MallocExtension::instance()->GetThreadCacheSize();
    CHECK_FIGURE(cached > 0 && cached == property("tcmalloc.current_total_thread_cache_bytes"));
    idle();
    CHECK_FIGURE(MallocExtension_GetThreadCacheSize() == 0);
    CHECK_FIGURE(property("tcmalloc.thread_cache_free_bytes") == 0);
    MallocExtension::instance()->MarkThreadBusy();
    MallocExtension_MarkThreadBusy();
}

void check_the_rest() {
    MallocExtension *const extension = MallocExtension::instance();
    std::size_t value = 7;
    CHECK(!extension->GetNumericProperty("generic.nothing", &value) && value == 7);
    CHECK(!extension->SetNumericProperty("generic.heap_size", 1));
    CHECK(!MallocExtension_SetNumericProperty("generic.nothing", 1));
    CHECK(extension->GetOwnership(&value) == MallocExtension::kNotOwned);
    CHECK(extension->VerifyAllMemory() && extension->GetAllocatedSize(nullptr) == 0);
    CHECK(extension->GetMemoryReleaseRate() == 0);
    extension->SetMemoryReleaseRate(1);
    CHECK(extension->GetMemoryReleaseRate() != 0);

    char text[101];
    memset(text, 'x', sizeof text);
    extension->GetStats(text, 100);
    CHECK(strnlen(text, 100) > 20 && strnlen(text, 100) < 100 && text[100] == 'x');
    int major = -1;
    CHECK((strstr(tc_version(&major, nullptr, nullptr), "ebbmalloc") != nullptr) == !!ebb_owns);
    CHECK(major >= 0);
    if (!ebb_owns)
        return;
    std::vector<MallocExtension::FreeListInfo> lists;
    std::string sample;
    extension->GetFreeListSizes(&lists);
    extension->GetHeapSample(&sample);
    CHECK(lists.empty() && sample.empty() && !extension->GetSystemAllocator());
    CHECK(!extension->ReadHeapGrowthStackTraces());
}

} // namespace

extern "C" __attribute__((weak)) int mallctl(const char *, void *, size_t *, void *, size_t);

int main() {
    MallocExtension::Initialize();
    MallocExtension::instance()->SetMemoryReleaseRate(0);
    free(malloc(1));
    for (std::size_t size = 8; size < 3 * MIB; size = size * 5 + 3)
        mix(size);
    check_failing_new();
    check_release(MallocExtension_ReleaseFreeMemory);
    check_release([] { MallocExtension_ReleaseToSystem(2 * LOAD_BYTES); });
    check_release([] { MallocExtension::instance()->ReleaseFreeMemory(); });
    check_release([] { MallocExtension::instance()->ReleaseToSystem(2 * LOAD_BYTES); });
    check_idling(MallocExtension_MarkThreadIdle);
    check_idling([] { MallocExtension::instance()->MarkThreadIdle(); });
    // Here jemalloc's name is at hand too, and only these figures show what it does.
    if (ebb_owns && mallctl)
        check_idling([] { mallctl("thread.tcache.flush", nullptr, nullptr, nullptr, 0); });
    check_the_rest();
    return finish();
}
