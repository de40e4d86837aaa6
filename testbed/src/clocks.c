/* Preloaded into a program under test: shifts its wall clock and its boot clock by the two
 * numbers of nanoseconds in the file that REKEY_TEST_CLOCKS names. The test may change them at any
 * time. A jump of the boot clock alone is what a program sees of a suspension. A third number is
 * how long each question for an interface's address takes. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { WALL, BOOT, STALL, NUMBERS };
static const int64_t SECOND = 1000000000;

static int (*real_clock_gettime)(clockid_t, struct timespec *);
static const volatile int64_t *shifts;

__attribute__((constructor)) static void start(void) {
    const char *path = getenv("REKEY_TEST_CLOCKS");
    int file = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    void *mapped = mmap(NULL, NUMBERS * sizeof *shifts, PROT_READ, MAP_SHARED, file, 0);
    *(void **)&real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    if (mapped == MAP_FAILED || !real_clock_gettime) {
        abort();
    }
    shifts = mapped;
    close(file);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    if (!shifts) {
        start();
    }
    int outcome = real_clock_gettime(clock, time);
    if (outcome == 0 && (clock == CLOCK_REALTIME || clock == CLOCK_BOOTTIME)) {
        int64_t shift = shifts[clock == CLOCK_REALTIME ? WALL : BOOT];
        int64_t shifted = time->tv_sec * SECOND + time->tv_nsec + shift;
        time->tv_sec = shifted / SECOND;
        time->tv_nsec = shifted % SECOND;
    }
    return outcome;
}

int ioctl(int file, unsigned long request, ...) {
    va_list rest;
    va_start(rest, request);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    int64_t stall = request == SIOCGIFADDR && shifts ? shifts[STALL] : 0;
    if (stall) {
        nanosleep(&(struct timespec){stall / SECOND, stall % SECOND}, NULL);
    }
    return syscall(SYS_ioctl, file, request, argument);
}
