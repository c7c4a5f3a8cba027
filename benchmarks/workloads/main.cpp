// The adapter to Google Benchmark. Beside its flags this takes --scale=FACTOR for the amount of
// work, --seed=NUMBER, --threads=NUMBER for one case of each kind with that many threads, and
// --cases, which lists the cases as lines of JSON.
#include <cstdio>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include <benchmark/benchmark.h>

#include "harness/blocks.h"
#include "workloads/workloads.h"

namespace {

struct Settings {
    double scale = 1;
    uint64_t seed = DEFAULT_SEED;
    uint32_t threads = 0; // 0 for each kind's own cases
    bool list = false;
};

std::optional<double> flag_value(std::string_view argument, std::string_view prefix) {
    if (argument.substr(0, prefix.size()) != prefix)
        return std::nullopt;
    return parse_number(argument.data() + prefix.size());
}

// Producers and consumers come in pairs.
uint32_t team_size(double number) {
    if (number < 2 || number > MAX_THREADS || static_cast<uint32_t>(number) % 2 != 0)
        fail("--threads takes an even number from 2 to 64");
    return static_cast<uint32_t>(number);
}

Settings parse_settings(int argc, const char *const *argv) {
    Settings settings;
    for (int index = 1; index < argc; index++) {
        const std::string_view argument = argv[index];
        if (argument == "--cases")
            settings.list = true;
        else if (const auto scale = flag_value(argument, "--scale="))
            settings.scale = *scale;
        else if (const auto seed = flag_value(argument, "--seed="))
            settings.seed = static_cast<uint64_t>(*seed);
        else if (const auto threads = flag_value(argument, "--threads="))
            settings.threads = team_size(*threads);
        else
            fail("unknown flag; beside those of --help there are --scale=, --seed=, --threads= "
                 "and --cases");
    }
    return settings;
}

void measure(benchmark::State &state, workload *run, const job &job) {
    const uint64_t faults_before = page_faults();
    uint64_t steps = 0;
    while (state.KeepRunning())
        steps += run(&job);
    state.counters["steps"] = static_cast<double>(steps);
    state.counters["faults"] = static_cast<double>(page_faults() - faults_before);
    state.counters["peak_kib"] = static_cast<double>(peak_resident_kib());
}

std::string tag_names(uint32_t tags) {
    const std::pair<tag, const char *> names[] = {{TAG_SMALL, " small"},
                                                  {TAG_CORE, " core"},
                                                  {TAG_PACED, " paced"},
                                                  {TAG_TRAP, " trap"},
                                                  {TAG_HANDED, " handed"}};
    std::string found;
    for (const auto &[bit, name] : names)
        found += (tags & bit) != 0 ? name : "";
    return found;
}

void add_case(const kind &kind, uint32_t threads, const Settings &settings) {
    const std::string name = std::string(kind.name) + "/" + std::to_string(threads);
    const job job = {threads, scaled(kind.steps, settings.scale), kind.extent, settings.seed};
    if (settings.list) {
        std::printf(R"({"name": "%s", "threads": %u, "steps": %s, "tags": "%s"})"
                    "\n",
                    name.c_str(), threads, std::to_string(job.steps).c_str(),
                    tag_names(kind.tags).c_str());
        return;
    }
    // One iteration: the work is fixed, and a second would find the heap already grown.
    benchmark::RegisterBenchmark(name.c_str(), measure, kind.run, job)
        ->Iterations(1)
        ->UseRealTime()
        ->MeasureProcessCPUTime()
        ->Unit(benchmark::kMillisecond);
}

void add_cases(const kind &kind, const Settings &settings) {
    if (settings.threads != 0) {
        add_case(kind, settings.threads, settings);
        return;
    }
    for (const uint32_t threads : kind.threads)
        if (threads != 0)
            add_case(kind, threads, settings);
}

} // namespace

int main(int argc, char **argv) {
    benchmark::Initialize(&argc, argv);
    const Settings settings = parse_settings(argc, argv);
    for (size_t index = 0; index < kind_count; index++)
        add_cases(kinds[index], settings);
    if (settings.list)
        return EXIT_SUCCESS;
    benchmark::AddCustomContext("malloc", malloc_provider());
    const size_t matched = benchmark::RunSpecifiedBenchmarks();
    benchmark::Shutdown();
    return matched > 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
