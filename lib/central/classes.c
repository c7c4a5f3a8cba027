#include "central/classes.h"

#include "pages/map.h"

/* Each class's size, and the units in its long chunks: the fewest that waste
 * little and keep multiplying by the reciprocal exact. */
/* clang-format off */
#define EACH_CLASS(X) \
    X(16, 4) X(32, 4) X(48, 4) X(64, 4) \
    X(80, 4) X(96, 4) X(112, 4) X(128, 4) \
    X(144, 4) X(160, 4) X(176, 4) X(192, 4) \
    X(208, 4) X(224, 4) X(240, 4) X(256, 4) \
    X(288, 4) X(320, 4) X(352, 4) X(384, 4) \
    X(416, 4) X(448, 4) X(480, 4) X(512, 4) \
    X(576, 4) X(640, 4) X(704, 4) X(768, 4) \
    X(832, 4) X(896, 4) X(960, 4) X(1024, 4) \
    X(1152, 4) X(1280, 4) X(1408, 4) X(1536, 4) \
    X(1664, 4) X(1792, 4) X(1920, 4) X(2048, 4) \
    X(2304, 4) X(2560, 4) X(2816, 4) X(3072, 4) \
    X(3328, 4) X(3584, 4) X(3840, 4) X(4160, 5) \
    X(4672, 4) X(5184, 7) X(5696, 5) X(6208, 5) \
    X(6720, 5) X(7232, 8) X(7744, 9) X(8256, 11) \
    X(9280, 7) X(10304, 9) X(11328, 9) X(12352, 10) \
    X(13376, 10) X(14400, 8) X(15424, 12) X(16448, 16) \
    X(18496, 7) X(20544, 9) X(22592, 10) X(24640, 14) \
    X(26688, 10) X(28736, 9) X(30784, 4) X(32832, 11) \
    /* Aligned. */ \
    X(4096, 4) X(4608, 9) X(5120, 5) X(5632, 9) X(6144, 6) \
    X(6656, 9) X(7168, 7) X(7680, 8) X(8192, 4) X(9216, 9) \
    X(10240, 5) X(11264, 9) X(12288, 6) X(13312, 9) X(14336, 7) \
    X(15360, 15) X(16384, 4) X(18432, 9) X(20480, 5) X(22528, 11) \
    X(24576, 6) X(26624, 13) X(28672, 7) X(30720, 6) X(32768, 6)
/* clang-format on */

#define RECIPROCAL(size) ((((uint64_t)1 << 32) + (size)-1) / (size))
#define BLOCKS(size, units) ((units)*UNIT_BYTES / (size))
/* A short chunk may waste an eighth, or a fifth if that is pages which stay untouched. */
#define SUITS(size, units)                                                                         \
    (BLOCKS(size, units) > 1 &&                                                                    \
     (units)*UNIT_BYTES % (size) <= (units)*UNIT_BYTES / ((size) > PAGE_BYTES ? 5 : 8))
#define SHORT(size, units)                                                                         \
    (SUITS(size, 1)   ? 1                                                                          \
     : SUITS(size, 2) ? 2                                                                          \
     : SUITS(size, 3) ? 3                                                                          \
     : SUITS(size, 4) ? 4                                                                          \
     : SUITS(size, 5) ? 5                                                                          \
                      : (units))

#define CLASS(size, units)                                                                         \
    {(size),                                                                                       \
     (uint32_t)RECIPROCAL(size),                                                                   \
     {BLOCKS(size, SHORT(size, units)), BLOCKS(size, units)},                                      \
     {SHORT(size, units), (units)}},

/* Of a run, only the block itself passes for the start of one. */
#define RUN(bytes)                                                                                 \
    { .size = (bytes) + PAGE_BYTES - PADDING_OF((bytes) + PAGE_BYTES), .reciprocal = 1 }
#define EIGHT_RUNS(step)                                                                           \
    RUN(8 * (step)), RUN(9 * (step)), RUN(10 * (step)), RUN(11 * (step)), RUN(12 * (step)),        \
        RUN(13 * (step)), RUN(14 * (step)), RUN(15 * (step))

const struct size_class ebb_classes[BINNED_CLASSES] = {EACH_CLASS(CLASS) CLASS(BATCH_BYTES, 4)
                                                           EIGHT_RUNS(4 * KIB),
                                                       EIGHT_RUNS(8 * KIB),
                                                       EIGHT_RUNS(16 * KIB),
                                                       EIGHT_RUNS(32 * KIB),
                                                       EIGHT_RUNS(64 * KIB),
                                                       RUN(MIB)};

/* The reciprocal's rounding error, summed over a chunk, must stay below the reciprocal. */
#define CHECK(size, units)                                                                         \
    _Static_assert((BLOCKS(size, units) + 1) * (uint32_t)(RECIPROCAL(size) * (size)) <             \
                       RECIPROCAL(size),                                                           \
                   "inexact reciprocal");                                                          \
    _Static_assert((units) <= MAX_CHUNK_UNITS && BLOCKS(size, units) > 1, "bad chunk size");       \
    _Static_assert(BLOCKS(size, units) <= (size_t)64 * 64, "the summary fits one word");
EACH_CLASS(CHECK)

/* Entry 0 is for size 0. After it, each class has an entry for every 16 bytes that it spans. */
#define TIMES_1(class) BIN_OFFSET(class)
#define TIMES_2(class) TIMES_1(class), TIMES_1(class)
#define TIMES_4(class) TIMES_2(class), TIMES_2(class)
#define TIMES_8(class) TIMES_4(class), TIMES_4(class)
#define TIMES_16(class) TIMES_8(class), TIMES_8(class)
#define TIMES_32(class) TIMES_16(class), TIMES_16(class)
#define TIMES_64(class) TIMES_32(class), TIMES_32(class)
#define TIMES_128(class) TIMES_64(class), TIMES_64(class)
#define EIGHT(times, class)                                                                        \
    times(class), times((class) + 1), times((class) + 2), times((class) + 3), times((class) + 4),  \
        times((class) + 5), times((class) + 6), times((class) + 7)

const uint16_t ebb_bin_offsets[] = {
    BIN_OFFSET(0),       EIGHT(TIMES_1, 0),   EIGHT(TIMES_1, 8),    EIGHT(TIMES_2, 16),
    EIGHT(TIMES_4, 24),  EIGHT(TIMES_8, 32),  EIGHT(TIMES_16, 40),  TIMES_4(47),
    EIGHT(TIMES_32, 48), EIGHT(TIMES_64, 56), EIGHT(TIMES_128, 64),
};
