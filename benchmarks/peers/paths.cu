// One path a thread: AMS on drifted Brownian motion, and Gillespie's method on a gene.
// The same source builds for a CPU, with Thrust's serial back end; see cuda_paths.py.
#include <thrust/binary_search.h>
#include <thrust/count.h>
#include <thrust/device_vector.h>
#include <thrust/execution_policy.h>
#include <thrust/sequence.h>
#include <thrust/sort.h>

#include <cmath>
#include <cstdint>
#include <map>

#ifdef __CUDACC__
#define DEVICE __device__
constexpr int BLOCK = 128;

template <class Work>
__global__ void kernel(int total, Work work) {
    int index = blockIdx.x * BLOCK + threadIdx.x;
    if (index < total) work(index);
}

template <class Work>
void for_each(int total, Work work) {
    kernel<<<(total + BLOCK - 1) / BLOCK, BLOCK>>>(total, work);
    if (cudaError_t error = cudaGetLastError()) throw std::runtime_error(cudaGetErrorString(error));
}
#else
#define DEVICE

template <class Work>
void for_each(int total, Work work) {
    for (int index = 0; index < total; index++) work(index);
}
#endif

template <class T>
T *raw(thrust::device_vector<T> &vector) {
    return thrust::raw_pointer_cast(vector.data());
}

// Thrust would otherwise allocate and free its scratch memory at every stage.
struct Scratch {
    using value_type = char;
    std::multimap<std::ptrdiff_t, thrust::device_vector<char>> blocks;
    std::map<char *, bool> busy;

    char *allocate(std::ptrdiff_t bytes) {
        auto block = blocks.lower_bound(bytes);
        while (block != blocks.end() && busy[raw(block->second)]) ++block;
        if (block == blocks.end()) block = blocks.emplace(bytes + 1, bytes + 1);
        busy[raw(block->second)] = true;
        return raw(block->second);
    }
    void deallocate(char *block, size_t) { busy[block] = false; }
};

// Four uniforms in (0, 1] from a key and a counter: Philox4x32-10 of Salmon et al., "Parallel
// random numbers: as easy as 1, 2, 3".
DEVICE inline void uniforms(uint32_t seed, uint32_t stage, uint32_t path, uint32_t block, float *u) {
    uint32_t word[4] = {block, path, stage, 0}, key[2] = {seed, 0};
    for (int round = 0; round < 10; round++) {
        uint64_t first = 0xD2511F53ull * word[0], second = 0xCD9E8D57ull * word[2];
        word[0] = uint32_t(second >> 32) ^ word[1] ^ key[0], word[1] = uint32_t(second);
        word[2] = uint32_t(first >> 32) ^ word[3] ^ key[1], word[3] = uint32_t(first);
        key[0] += 0x9E3779B9u, key[1] += 0xBB67AE85u;
    }
    for (int i = 0; i < 4; i++) u[i] = (word[i] + 0.5f) * 0x1p-32f;
}

constexpr float START = 1, DRIFT_A_STEP = -0.01f, NOISE_A_STEP = 0.1f, PI = 3.14159265f;

// A path is where it was born and the name of its noise, so a child replays its parent.
struct Path {
    float birth;
    uint32_t stage, number;
};

struct Branch {
    uint32_t seed, stage;
    int killed, survivors, offset;
    float level, top;
    const int *order;  // The killed come first, and then the survivors.
    Path *paths;
    float *best;

    DEVICE void operator()(int child) const {
        Path path = survivors ? paths[order[killed + (child + offset) % survivors]] : Path{START};
        float x = path.birth, highest = x;
        // One loop makes the replay and the child, so that a path rounds alike both times.
#pragma unroll 1
        for (int own = !survivors; own < 2; own++) {
            if (own) path = Path{x, stage, uint32_t(child)};
            float limit = own ? top : level;
            for (uint32_t block = 0; x > 0 && x <= limit; block++) {
                float u[4], moves[4];
                uniforms(seed, path.stage, path.number, block, u);
                for (int i = 0; i < 4; i += 2) {
                    float radius = NOISE_A_STEP * sqrtf(fmaxf(-2 * logf(u[i]), 0));
                    float angle = PI * (2 * u[i + 1] - 1);
                    moves[i] = radius * sinf(angle), moves[i + 1] = radius * cosf(angle);
                }
                for (int i = 0; i < 4; i++) {
                    if (x > 0 && x <= limit) x += moves[i] + DRIFT_A_STEP;
                    highest = fmaxf(highest, x);
                }
            }
        }
        paths[order[child]] = path;
        best[order[child]] = fminf(highest, top);
    }
};

// The chance of reaching `top` before 0. Each stage kills the lowest quarter, and any that tie.
extern "C" double ams(uint32_t seed, int n, float top) {
    Scratch scratch;
    thrust::device_vector<Path> paths(n);
    thrust::device_vector<float> best(n), sorted(n);
    thrust::device_vector<int> order(n);
    thrust::sequence(order.begin(), order.end());
    Branch branch{seed, 0, n, 0, 0, 0, top, raw(order), raw(paths), raw(best)};
    for (double p = 1;; p *= double(branch.survivors) / n) {
        for_each(branch.killed, branch);
        thrust::copy(best.begin(), best.end(), sorted.begin());
        thrust::sequence(order.begin(), order.end());
        thrust::sort_by_key(thrust::device(scratch), sorted.begin(), sorted.end(), order.begin());
        branch.level = fminf(sorted[n / 4 - 1], nextafterf(top, 0));
        auto first = sorted.begin();
        branch.killed =
            thrust::upper_bound(thrust::device(scratch), first, first + n, branch.level) - first;
        branch.survivors = n - branch.killed;
        if (branch.killed < n / 4 || !branch.survivors) return p * branch.survivors / n;
        branch.stage++;
        // Survivors take turns from an arbitrary one of them.
        branch.offset = (seed * 0x9E3779B9u + branch.stage * 0xBB67AE85u) % branch.survivors;
    }
}

// The rates, the start and the horizon are those of `js.models.gene_expression`.
struct Gene {
    uint32_t seed;
    int top;
    char *hits;

    DEVICE void operator()(int path) const {
        int mrna = 2, protein = 8;
        float clock = 0;
        for (uint32_t block = 0; clock <= 10 && protein < top; block++) {
            float u[4];
            uniforms(seed, 0, path, block, u);
            for (int i = 0; i < 4; i += 2) {
                float second = 10 + 5.0f * mrna, third = second + 2.0f * mrna;
                float total = third + 0.5f * protein, chance = u[i + 1] * total;
                clock -= logf(u[i]) / total;
                if (clock > 10 || protein >= top) break;
                mrna += 2 * (chance <= 10) - (chance <= second);
                protein += (chance > second) - 2 * (chance > third);
            }
        }
        hits[path] = protein >= top;
    }
};

// The share of `n` paths on which the protein reaches `top`.
extern "C" double gillespie(uint32_t seed, int n, float top) {
    thrust::device_vector<char> hits(n);
    for_each(n, Gene{seed, int(top), raw(hits)});
    return double(thrust::count(hits.begin(), hits.end(), 1)) / n;
}
