/* Firmware for QEMU's MPS2 board. It runs the self-test of the filter f, and reports the deepest
 * stack of one step and the size of the state through ARM's semihosting. */
#include "f.h"

extern uint32_t stack_top[];
enum { WRITE_TEXT = 0x04, EXIT = 0x18, FINISHED = 0x20026, CRASHED = 0x20023, WATCHED = 1 << 16 };

static void ask_host(int request, uintptr_t argument)
{
    register int r0 __asm__("r0") = request;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t number)
{
    char text[] = "0000000000\n";
    for (int place = 9; place >= 0; --place, number /= 10) {
        text[place] += number % 10;
    }
    ask_host(WRITE_TEXT, (uintptr_t)text);
}

/* The stack is painted, and the step wears the paint off as deep as it goes. */
__attribute__((noinline)) static uint32_t stack_of_a_step(void)
{
    static f_state state;
    static f_estimate estimate;
    static const f_real y[F_MEASUREMENTS] = {0.1f, 0.2f, 0.3f}, u[F_INPUTS] = {0.5f, 0.5f, 0.5f};
    volatile uint32_t *top;
    int depth;

    f_init(&state);
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (depth = 1; depth <= WATCHED; ++depth) {
        top[-depth] = 0xa5a5a5a5;
    }
    f_step(&state, y, u, 0, 1, &estimate);
    for (depth = WATCHED; top[-depth] == 0xa5a5a5a5; --depth) {
    }
    return 4 * depth;
}

void reset(void)
{
    *(volatile uint32_t *)0xe000ed88 |= 0xf << 20; /* switches the floating-point unit on */
    __asm__ volatile("dsb; isb");
    print(f_self_test());
    print(stack_of_a_step());
    print(sizeof(f_state));
    ask_host(EXIT, FINISHED);
}

static void crash(void)
{
    ask_host(EXIT, CRASHED);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, crash, crash}};
