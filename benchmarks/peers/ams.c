/* AMS on drifted Brownian motion. Noise is made in blocks, by loops that the compiler vectorises:
 * sixteen xoshiro128+ generators, then Box-Muller. Paths keep their records, and are not replayed. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { WIDTH = 16, BLOCK = 2048, RECORDS = 1024 };
static uint32_t a[WIDTH], b[WIDTH], c[WIDTH], d[WIDTH];
static float uniforms[BLOCK], moves[BLOCK];

static void refill(void) {
    for (int row = 0; row < BLOCK; row += WIDTH)
        for (int i = 0; i < WIDTH; i++) {
            uint32_t shifted = b[i] << 9;
            uniforms[row + i] = ((int32_t)((a[i] + d[i]) >> 1) + 0.5f) * 0x1p-31f;
            c[i] ^= a[i], d[i] ^= b[i], b[i] ^= c[i], a[i] ^= d[i], c[i] ^= shifted;
            d[i] = d[i] << 11 | d[i] >> 21;
        }
    for (int i = 0; i < BLOCK / 2; i++) {
        float radius = 0.1f * sqrtf(-2 * logf(uniforms[i])), turn = uniforms[i + BLOCK / 2];
        moves[i] = radius * sinf(6.2831853f * turn) - 0.01f;
        moves[i + BLOCK / 2] = radius * sinf(6.2831853f * (turn - 0.25f)) - 0.01f;
    }
}

static float kth_smallest(float *values, int n, int k) {
    for (int low = 0, high = n - 1; low < high;) {
        float pivot = values[k];
        int i = low, j = high;
        while (i <= j) {
            while (values[i] < pivot) i++;
            while (pivot < values[j]) j--;
            if (i <= j) {
                float swapped = values[i];
                values[i++] = values[j], values[j--] = swapped;
            }
        }
        if (j < k) low = i;
        if (k < i) high = j;
    }
    return values[k];
}

/* `records` has room for n * RECORDS floats. Returns the estimate, or -1 if that is too little. */
double ams(const uint32_t *seeds, int n, float top, float *records, int64_t *steps) {
    float best[n], scratch[n], level = 0;
    int killed[n], alive[n], kills = n, living = 0, next = BLOCK;
    uint32_t *words[] = {a, b, c, d};
    for (int i = 0; i < 4; i++) memcpy(words[i], seeds + i * WIDTH, sizeof a);
    for (int i = 0; i < n; i++) killed[i] = i;
    int64_t blocks = 0;
    for (double p = 1;; p *= (double)living / n) {
        int offset = a[0] >> 8;
        for (int turn = 0; turn < kills; turn++) {
            float x = 1, *own = records + (size_t)killed[turn] * RECORDS, *end = own + RECORDS;
            if (living) {
                float *parent = records + (size_t)alive[(turn + offset) % living] * RECORDS;
                while (*parent <= level) parent++;
                x = *parent;
            }
            float high = *own++ = x;
            while (x > 0 && high < top) {
                if (next == BLOCK) refill(), next = 0, blocks++;
                x += moves[next++];
                if (x > high) {
                    if (own == end) return -1;
                    high = *own++ = x;
                }
            }
            best[killed[turn]] = high;
        }
        level = kth_smallest(memcpy(scratch, best, sizeof best), n, n / 4 - 1);
        kills = living = 0;
        for (int i = 0; i < n; i++)
            if (best[i] > level || best[i] >= top) alive[living++] = i;
            else killed[kills++] = i;
        *steps = blocks * BLOCK;
        if (level >= top || !living) return p * living / n;
    }
}
