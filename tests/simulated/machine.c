/* Runs one kernel's grid, a warp's instruction at a time. `ptx.py` explains the steps.

   It stops at what would hang or crash a GPU, and at any race. Two accesses to one place race if either writes
   and nothing orders them: a thread's own order, a barrier, or a release that another block has acquired.
   A shuffle orders nothing. So a race is found whichever way the warps happen to run here. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <tgmath.h>

typedef uint64_t Bits;
typedef Bits Lanes[32];

enum Action {
    COMPUTE, BRANCH, UNIFORM_BRANCH, EXIT, PARAMETER, LOAD, STORE, SHARED_LOAD, SHARED_STORE, ACQUIRE, ADD,
    RELEASING_ADD, OR, SHUFFLE, ANY, MOST, LEAST, TOTAL, WARP_BARRIER, BARRIER, ANY_IN_BLOCK
};
enum Fault { NONE, LANES_DIVERGED, WARPS_DIVERGED, BAD_ADDRESS, RACE, UNCOOPERATIVE, DEADLOCK };
enum { MOST_BLOCKS = 64, MOST_COUNTERS = 64, SHARED_BYTES = 1 << 17, PATIENCE = 8 };

typedef struct { int32_t action, detail, out, x, y, z, guard, is_negated, offset, line; } Step;
typedef struct { uint32_t block : 22, thread : 10, time; } Stamp; /* a time of 0 is never */
typedef struct { Stamp write, reads[2]; } Shadow;
typedef struct { Bits start, end, shift; Shadow *shadows; } Extent; /* a shadow for every 2^shift bytes */

typedef struct {
    Step *steps;
    Lanes *constants;
    char *parameters;
    Extent *extents;
    int64_t *counts; /* how often a warp has taken each step */
    int64_t registers, tensors, shared_bytes, threads, is_cooperative, finds_races, grid[3], fault, line;
} Launch;

typedef struct { int32_t place; uint32_t mask; } Group; /* lanes that are at one step */

typedef struct {
    Lanes *registers;
    Group groups[32];
    int count;
    uint32_t fenced; /* accesses of its lanes from before this time are ordered */
} Warp;

typedef struct {
    Warp warps[32];
    uint32_t index, now, fenced, polls, is_done;
    uint32_t known[MOST_BLOCKS], acquired[MOST_BLOCKS]; /* of other blocks' times; a barrier spreads the latter */
    char shared[SHARED_BYTES] __attribute__((aligned(16)));
    Extent own;
} Block;

static Launch *launch;
static struct { Bits address; uint32_t released[MOST_BLOCKS]; } counters[MOST_COUNTERS];
static int blocks_at_once;
static Block *blocks;

#define VIEW(name, from, to) static inline to name(from x) { return ((union { from a; to b; }){x}).b; }
VIEW(as_f32, uint32_t, float) VIEW(as_f64, Bits, double) VIEW(of_f32, float, uint32_t) VIEW(of_f64, double, Bits)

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

#define OPERANDS Bits *out, const Bits *x, const Bits *y, const Bits *z
#define EACH_LANE _Pragma("GCC ivdep") for (int k = 0; k < 32; k++)
#define IN_MASK(mask) for (uint32_t left = mask, k; left && (k = __builtin_ctz(left), 1); left &= left - 1)
#include "arithmetic.h"

static int fail(enum Fault fault, Step *step) {
    if (!launch->fault) launch->fault = fault, launch->line = step->line;
    return 0;
}

static inline Bits *operand(Warp *warp, int32_t number) {
    return number < 0 ? launch->constants[~number] : warp->registers[number];
}

/* Memory */

static inline int is_ordered(Stamp old, Stamp new, Block *block) {
    if (!old.time) return 1;
    if (old.block != new.block) return launch->is_cooperative && old.time < block->known[old.block];
    if (old.thread / 32 != new.thread / 32) return old.time < block->fenced;
    return old.thread == new.thread || old.time < block->warps[new.thread / 32].fenced;
}

static inline int distance(Stamp x, Stamp y) { return x.block != y.block ? 2 : x.thread / 32 != y.thread / 32; }

/* Of the reads that nothing orders, it remembers the two that are furthest apart. */
static inline int may_access(Shadow *shadow, Stamp new, Block *block, int writes) {
    Stamp *reads = shadow->reads;
    if (!is_ordered(shadow->write, new, block)) return 0;
    if (writes) return shadow->write = new, is_ordered(reads[0], new, block) && is_ordered(reads[1], new, block);
    if (is_ordered(reads[0], new, block)) reads[0] = new;
    else if (is_ordered(reads[1], new, block) || distance(reads[0], new) >= distance(reads[0], reads[1])) reads[1] = new;
    return 1;
}

static Extent *extent_of(Bits address) {
    for (Extent *own = launch->extents; own < launch->extents + launch->tensors; own++)
        if (own->start <= address && address < own->end) return own;
    return launch->extents + launch->tensors; /* an empty one */
}

static void signal_through(Block *block, Step *step, uint32_t *at, Bits *out, uint32_t value) {
    int k = 0, action = step->action;
    *out = *at;
    if (action != ACQUIRE) *at = action == OR ? *at | value : *at + value;
    if (action == OR) return;
    if (!launch->is_cooperative) return (void)(action == ACQUIRE && fail(UNCOOPERATIVE, step));
    while (counters[k].address && counters[k].address != (Bits)at) k++;
    counters[k].address = (Bits)at;
    for (int other = 0; other < blocks_at_once; other++) {
        uint32_t *released = counters[k].released + other, *acquired = block->acquired + other;
        uint32_t seen = other == block->index ? block->fenced : block->known[other];
        if (action == ACQUIRE && *released > *acquired) *acquired = *released;
        if (action == RELEASING_ADD && seen > *released) *released = seen;
        if (action != ACQUIRE) blocks[other].polls = 0;
    }
}

static void access(Block *block, Warp *warp, Step *step, uint32_t mask) {
    int action = step->action, is_shared = action == SHARED_LOAD || action == SHARED_STORE, size = step->detail;
    int writes = action == STORE || action == SHARED_STORE;
    Bits *out = operand(warp, step->out), *base = operand(warp, step->x), *values = operand(warp, step->y);
    Bits misaligned = *operand(warp, step->z) - 1, last = -1, last_value = 0;
    Extent *extent = is_shared ? &block->own : launch->extents;
    Stamp stamp = {block->index, 0, block->now};
    IN_MASK(mask) {
        Bits at = is_shared ? extent->start + (uint32_t)(base[k] + step->offset) : base[k] + step->offset;
        if (at == last && (writes ? values[k] == last_value : left & left - 1)) { /* lanes in a row that do alike */
            if (!writes) out[k] = last_value;
            continue;
        }
        if (!is_shared && (at < extent->start || at >= extent->end)) extent = extent_of(at);
        if (at < extent->start || at + size > extent->end || at & misaligned) return (void)fail(BAD_ADDRESS, step);
        if (action >= ACQUIRE) {
            signal_through(block, step, (uint32_t *)at, out + k, values[k]);
            continue;
        }
        stamp.thread = 32 * (warp - block->warps) + k;
        Shadow *shadow = extent->shadows + ((at - extent->start) >> extent->shift);
        if (launch->finds_races && !may_access(shadow, stamp, block, writes)) return (void)fail(RACE, step);
#define MOVE(type) (writes ? *(type *)at = values[k] : (out[k] = *(type *)at))
        size == 4 ? MOVE(uint32_t) : size == 8 ? MOVE(Bits) : size == 2 ? MOVE(uint16_t) : MOVE(uint8_t);
        last = at, last_value = writes ? values[k] : out[k];
    }
}

/* Warps and blocks */

static void pass_barrier(Block *block) {
    block->fenced = ++block->now;
    for (int k = 0; k < launch->threads / 32; k++) block->warps[k].fenced = block->now;
    memcpy(block->known, block->acquired, launch->is_cooperative * blocks_at_once * sizeof(uint32_t));
}

static void exchange(Block *block, Warp *warp, Step *step) {
    Bits *out = operand(warp, step->out), *x = operand(warp, step->x), *y = operand(warp, step->y), *z = operand(warp, step->z);
    int32_t action = step->action, total = action == ANY ? x[0] & 1 : x[0];
    Lanes sent;
    if (action == WARP_BARRIER) return launch->threads == 32 ? pass_barrier(block) : (void)(warp->fenced = ++block->now);
    if (action == SHUFFLE) {
        memcpy(sent, x, sizeof sent);
        for (int k = 0; k < 32; k++) out[k] = (uint32_t)sent[(y[k] ^ z[k]) & 31];
        return;
    }
    for (int k = 1; k < 32; k++) {
        int32_t own = x[k];
        total = action == ANY ? total | own & 1 : action == TOTAL ? total + own : (own > total) == (action == MOST) ? own : total;
    }
    for (int k = 0; k < 32; k++) out[k] = (uint32_t)total;
}

/* Of lanes that have parted, those furthest behind go on, so that they meet again. None if all wait. */
static Group *next_group(Warp *warp) {
    Group *first = 0, *groups = warp->groups;
    for (int k = 0; k < warp->count; k++)
        for (int other = warp->count - 1; other > k; other--)
            if (groups[other].place == groups[k].place) groups[k].mask |= groups[other].mask, groups[other] = groups[--warp->count];
    for (Group *own = groups; own < groups + warp->count; own++)
        if ((launch->steps[own->place].action < SHUFFLE || own->mask == ~0u) && (!first || own->place < first->place)) first = own;
    return first;
}

/* Until it has ended, is at its block's barrier, or has polled another block. Returns whether it can go on. */
static int run_warp(Block *block, Warp *warp) {
    while (warp->count && !launch->fault) {
        Group *group = warp->groups->mask == ~0u ? warp->groups : next_group(warp);
        if (!group) return fail(LANES_DIVERGED, launch->steps + warp->groups->place);
        Step *step = launch->steps + group->place;
        uint32_t mask = group->mask, action = step->action;
        if (step->guard >= 0) {
            Bits *guard = warp->registers[step->guard];
            uint32_t holds = 0;
            for (int k = 0; k < 32; k++) holds |= (uint32_t)(guard[k] & 1) << k;
            mask &= step->is_negated ? ~holds : holds;
        }
        if (action >= SHUFFLE && mask && mask != ~0u) return fail(LANES_DIVERGED, step);
        if (action >= BARRIER && mask) return 0;
        launch->counts[group->place++]++;
        if (!mask) continue;
        Bits *out = operand(warp, step->out);
        Lanes result;
        if (action == COMPUTE) {
            arithmetic[step->detail](mask == ~0u ? out : result, operand(warp, step->x), operand(warp, step->y), operand(warp, step->z));
            if (mask != ~0u) IN_MASK(mask) out[k] = result[k];
        } else if (action == PARAMETER) {
            Bits word = *(Bits *)(launch->parameters + step->offset);
            for (int k = 0; k < 32; k++) out[k] = mask >> k & 1 ? word : out[k];
        } else if (action <= EXIT) {
            if (action == UNIFORM_BRANCH && mask != group->mask) return fail(LANES_DIVERGED, step);
            if (!(group->mask &= ~mask)) *group = warp->groups[--warp->count];
            if (action != EXIT) warp->groups[warp->count++] = (Group){step->detail, mask};
        } else if (action < SHUFFLE) {
            access(block, warp, step, mask);
            if (action == ACQUIRE) return ++block->polls < PATIENCE || (block->polls = PATIENCE);
        } else exchange(block, warp, step);
    }
    return 0;
}

/* Until it has ended, or has polled another block. */
static void run_block(Block *block) {
    int count = launch->threads / 32;
    Warp *warps = block->warps;
    while (!launch->fault) {
        int backwards = rand() % 2, any = 0;
        for (int k = 0; k < count; k++)
            if (run_warp(block, warps + (backwards ? count - 1 - k : k))) return;
        for (Warp *own = warps; own < warps + count; own++)
            if (own->count != warps->count || own->count && own->groups->place != warps->groups->place)
                return (void)fail(WARPS_DIVERGED, launch->steps + (own->count ? own : warps)->groups->place);
        if ((block->is_done = !warps->count) || launch->fault) return;
        Step *step = launch->steps + warps->groups->place;
        for (int k = 0; k < 32 * count * (step->action == ANY_IN_BLOCK); k++) any |= operand(warps + k / 32, step->x)[k % 32] & 1;
        for (Warp *own = warps; own < warps + count; own++) {
            launch->counts[own->groups->place++]++;
            for (int k = 0; k < 32; k++) operand(own, step->out)[k] = any;
        }
        pass_barrier(block);
    }
}

static void start_block(Block *block, int index, Lanes *registers) {
    int64_t *grid = launch->grid, shared = launch->shared_bytes;
    Bits special[] = {index % grid[0], index / grid[0] % grid[1], index / grid[0] / grid[1], grid[0], grid[1], grid[2]};
    block->index = index, block->now = 1, block->fenced = block->polls = block->is_done = 0;
    memset(block->known, 0, sizeof block->known), memset(block->acquired, 0, sizeof block->acquired);
    memset(block->shared, 0xff, shared), free(block->own.shadows);
    block->own = (Extent){(Bits)block->shared, (Bits)block->shared + shared, 0, calloc(shared + 1, sizeof(Shadow))};
    for (int w = 0; w < launch->threads / 32; w++, registers += launch->registers) {
        block->warps[w] = (Warp){registers, {{0, ~0u}}, 1, 0};
        for (int k = 0; k < 32 * 7; k++) registers[k / 32][k % 32] = k < 32 ? 32 * w + k : special[k / 32 - 1];
    }
}

/* Blocks run one after another, unless the launch is cooperative. */
void run(Launch *given) {
    static Lanes *registers;
    static int64_t room;
    int64_t total = given->grid[0] * given->grid[1] * given->grid[2], each = given->registers * given->threads / 32;
    launch = given, blocks_at_once = given->is_cooperative ? total : 1;
    if (!blocks) blocks = calloc(MOST_BLOCKS, sizeof(Block));
    if (room < each * blocks_at_once) free(registers), registers = aligned_alloc(64, (room = each * blocks_at_once) * sizeof(Lanes));
    memset(counters, 0, sizeof counters), srand(1);
    for (Extent *own = given->extents; own < given->extents + given->tensors; own++)
        own->shadows = calloc(given->finds_races * ((own->end - own->start) >> own->shift) + 1, sizeof(Shadow));
    for (int first = 0; first < total && !launch->fault; first += blocks_at_once) {
        for (int k = 0; k < blocks_at_once; k++) start_block(blocks + k, first + k, registers + k * each);
        for (Block *waiting = blocks; waiting && !launch->fault;) {
            int is_moving = 0;
            waiting = 0;
            for (Block *own = blocks; own < blocks + blocks_at_once; own++)
                if (!own->is_done) run_block(own), waiting = own->is_done ? waiting : own;
            for (Block *own = blocks; own < blocks + blocks_at_once; own++) is_moving |= !own->is_done && own->polls < PATIENCE;
            if (waiting && !is_moving) fail(DEADLOCK, launch->steps + waiting->warps->groups->place);
        }
    }
    for (Extent *own = given->extents; own < given->extents + given->tensors; own++) free(own->shadows);
}
