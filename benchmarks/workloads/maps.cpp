// An ordered map of strings that has aged: a walk over it shows where its nodes were put.
#include "workloads/workloads.h"

#include <map>
#include <string>

#include "harness/blocks.h"

namespace {

constexpr uint64_t walks = 20;
constexpr uint64_t generations = 2;
constexpr size_t least_text = 16; // too long to be stored inside a std::string
constexpr size_t text_limit = 128;

// A step visits an entry. Before the walks, entries come and go until most are not the first.
uint64_t aged_map(member *self) {
    const uint64_t entries = share_of(self, static_cast<const job *>(self->shared)->steps) / walks;
    const auto any_key = [&] {
        return "an entry's key: " + std::to_string(random_below(&self->random, 2 * entries + 1));
    };
    std::map<std::string, std::string> map;
    for (uint64_t turn = 0; turn <= (1 + generations) * entries; turn++) {
        if (turn > entries)
            map.erase(any_key());
        map[any_key()].assign(random_size(&self->random, least_text, text_limit), BLOCK_MARK);
    }
    uint64_t steps = 0;
    for (uint64_t walk = 0; walk < walks; walk++) {
        for (const auto &[key, text] : map) {
            if (key.front() != 'a' || text.back() != BLOCK_MARK)
                fail("a live block was overwritten");
            steps++;
        }
    }
    return steps;
}

} // namespace

uint64_t run_aged_map(const job *job) {
    return run_team(job, aged_map);
}
