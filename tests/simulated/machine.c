/* Runs one kernel's grid. `kernel.c` defines `advance`, which runs a thread until it waits for others.

   Each warp runs as far as the next barrier before another starts, in either order, and each lane as far
   as the next shuffle. So a missing barrier shows as a wrong answer. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef uint64_t Bits;
enum Wait { EXITED, BARRIER, WARP_BARRIER, SHUFFLE, REDUCE_MAX, REDUCE_MIN, REDUCE_ADD };
enum Fault { NONE, LANES_DIVERGED, WARPS_DIVERGED, BAD_ADDRESS };

typedef struct {
    Bits r[REGISTERS], sent, received;
    int place, source; /* where it resumes, and the lane that it reads from */
    enum Wait wait;
} Thread;

typedef struct {
    Bits *parameters, *extents; /* the latter holds the start and the end of each tensor */
    int64_t tensors, shared_bytes, threads, grid[3], block[3], fault, place;
} Launch;

static Launch *launch;
static char shared[1 << 17] __attribute__((aligned(16))), nowhere[64];

#define VIEW(name, from, to) \
    static inline __attribute__((always_inline)) to name(from x) { return ((union { from a; to b; }){x}).b; }
VIEW(as_f32, uint32_t, float) VIEW(as_f64, Bits, double) VIEW(of_f32, float, uint32_t) VIEW(of_f64, double, Bits)

static void *fault(int line) {
    launch->fault = BAD_ADDRESS, launch->place = line;
    return nowhere;
}

static void *in_global(Bits address, int bytes, int line) {
    for (Bits *extent = launch->extents; extent < launch->extents + 2 * launch->tensors; extent += 2)
        if (extent[0] <= address && address + bytes <= extent[1] && address % bytes == 0) return (void *)address;
    return fault(line);
}

static void *in_shared(uint32_t address, int bytes, int line) {
    return address + bytes <= launch->shared_bytes && address % bytes == 0 ? shared + address : fault(line);
}

/* Approximate instructions are off in their last bit, as on the hardware, unless the result is round. */
static float roughly(float x) { return of_f32(x) & 0xfff && isfinite(x) ? as_f32(of_f32(x) ^ 1) : x; }

static Bits permute(Bits low, Bits high, Bits choices) {
    Bits bytes = (uint32_t)low | high << 32, result = 0;
    for (int k = 0; k < 4; k++) {
        int choice = choices >> 4 * k & 15, byte = bytes >> 8 * (choice & 7) & 255;
        result |= (Bits)(choice & 8 ? 255 * (byte >> 7) : byte) << 8 * k;
    }
    return result;
}

#include "kernel.c"

static void exchange(Thread *warp) {
    int32_t total = warp->sent;
    for (Thread *lane = warp + 1; lane < warp + 32; lane++) {
        int32_t own = lane->sent;
        total = warp->wait == REDUCE_ADD ? total + own : (own > total) == (warp->wait == REDUCE_MAX) ? own : total;
    }
    for (Thread *lane = warp; lane < warp + 32; lane++)
        lane->received = warp->wait == SHUFFLE ? warp[lane->source & 31].sent : (uint32_t)total;
}

static void run_warp(Thread *threads, int first) {
    Thread *warp = threads + first;
    while (!launch->fault) {
        for (int lane = 0; lane < 32; lane++) advance(warp + lane, first + lane);
        for (int lane = 1; lane < 32 && !launch->fault; lane++)
            if (warp[lane].place != warp->place) launch->fault = LANES_DIVERGED, launch->place = warp->place;
        if (warp->wait == EXITED || warp->wait == BARRIER) return;
        exchange(warp);
    }
}

static void run_block(Thread *threads) {
    int count = launch->threads;
    for (int k = 0; k < count; k++) threads[k].place = 0;
    memset(shared, 0xff, launch->shared_bytes);
    do {
        int backwards = rand() % 2;
        for (int k = 0; k < count; k += 32) run_warp(threads, backwards ? count - 32 - k : k);
        for (int k = 32; k < count && !launch->fault; k += 32)
            if (threads[k].place != threads->place) launch->fault = WARPS_DIVERGED, launch->place = threads->place;
    } while (!launch->fault && threads->wait != EXITED);
}

void run(Launch *given) {
    Thread *threads = calloc(given->threads, sizeof(Thread));
    int64_t *block = given->block, *grid = given->grid;
    launch = given;
    srand(1);
    for (block[2] = 0; block[2] < grid[2]; block[2]++)
        for (block[1] = 0; block[1] < grid[1]; block[1]++)
            for (block[0] = 0; block[0] < grid[0] && !launch->fault; block[0]++) run_block(threads);
    free(threads);
}
