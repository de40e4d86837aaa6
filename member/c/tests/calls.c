/* Every call of the library, used well and badly. `programs.rs` builds it with AddressSanitizer, and
 * acts on the lines that it prints. Arguments: Alice's credential, Bob's, and a stranger's. */
#define _DEFAULT_SOURCE
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include <rekey_member.h>

#define CHECK(condition)                                                                         \
    do {                                                                                         \
        if (!(condition)) {                                                                      \
            fprintf(stderr, "line %d: %s (%s)\n", __LINE__, #condition, rekey_last_error());     \
            exit(1);                                                                             \
        }                                                                                        \
    } while (0)

enum { PATIENCE_MS = 60000, THREADS = 4, EACH = 400 };
static rekey_member *alice, *bob;

static bool readable(const rekey_member *member, int timeout_ms) {
    struct pollfd waiting = {.fd = rekey_member_fd(member), .events = POLLIN};
    return poll(&waiting, 1, timeout_ms) == 1;
}

static rekey_result wait_for_key(const rekey_member *member, rekey_key **key) {
    rekey_result result;
    do {
        CHECK(readable(member, PATIENCE_MS));
    } while ((result = rekey_member_next_key(member, key)) == REKEY_AGAIN);
    return result;
}

static void connecting_fails_with_a_cause(const char *credential, const char *stranger) {
    rekey_member *member = (rekey_member *)&member;
    CHECK(rekey_member_connect("/nowhere", "feed", NULL, 0, &member) == REKEY_BAD_CREDENTIAL);
    CHECK(member == NULL && strstr(rekey_last_error(), "/nowhere"));
    CHECK(rekey_member_connect("/dev/null", "feed", NULL, 0, &member) == REKEY_BAD_CREDENTIAL);
    CHECK(rekey_member_connect(credential, "a b", NULL, 0, &member) == REKEY_INVALID_ARGUMENT);
    CHECK(rekey_member_connect(credential, "\xff", NULL, 0, &member) == REKEY_INVALID_ARGUMENT);
    CHECK(rekey_member_connect(credential, "other", NULL, 0, &member) == REKEY_REFUSED);
    CHECK(rekey_member_connect(stranger, "feed", NULL, 0, &member) == REKEY_REFUSED);
    CHECK(rekey_member_connect(credential, "feed", "absent0", 50, &member) == REKEY_UNREACHABLE);
}

static void null_is_refused(const char *credential) {
    uint8_t bytes[100] = {0}, more[100];
    char text[REKEY_TEXT_BYTES];
    size_t length;
    rekey_member *member;
    rekey_key *key;
    rekey_opened opened;
    const rekey_result results[] = {
        rekey_member_connect(NULL, "feed", NULL, 0, &member),
        rekey_member_connect(credential, NULL, NULL, 0, &member),
        rekey_member_connect(credential, "feed", NULL, 0, NULL),
        rekey_member_seal(NULL, bytes, 1, more, sizeof more, &length),
        rekey_member_seal(alice, NULL, 1, more, sizeof more, &length),
        rekey_member_seal(alice, bytes, 1, NULL, sizeof more, &length),
        rekey_member_seal(alice, bytes, 1, more, sizeof more, NULL),
        rekey_member_open(NULL, bytes, 70, more, sizeof more, &opened),
        rekey_member_open(alice, NULL, 70, more, sizeof more, &opened),
        rekey_member_open(alice, bytes, 70, NULL, sizeof more, &opened),
        rekey_member_open(alice, bytes, 70, more, sizeof more, NULL),
        rekey_member_next_key(NULL, &key),
        rekey_member_next_key(alice, NULL),
        rekey_member_key(NULL, &key),
        rekey_member_data_address(alice, text, sizeof text, NULL),
        rekey_member_interface(alice, NULL, sizeof text),
        rekey_member_leave(NULL),
        rekey_key_export(NULL, "label", bytes, 1),
        rekey_key_fingerprint(NULL, text, sizeof text),
    };
    for (size_t n = 0; n < sizeof results / sizeof *results; n++)
        CHECK(results[n] == REKEY_INVALID_ARGUMENT);
    CHECK(rekey_member_fd(NULL) == -1 && rekey_key_epoch(NULL) == 0);
    CHECK(!rekey_member_credential_saved(NULL) && rekey_member_credential_saved(alice));
    rekey_member_free(NULL);
    rekey_key_free(NULL);
}

/* The buffers are of the exact size, with a mark behind them, since the sanitizer does not see the
 * library's own writes. */
static void round_trip(size_t size) {
    const size_t sealed = size + REKEY_OVERHEAD_BYTES;
    uint8_t *payload = malloc(size + 1), *datagram = malloc(sealed + 1), *copy = malloc(size + 1);
    CHECK(payload && datagram && copy);
    for (size_t n = 0; n < size; n++) payload[n] = (uint8_t)(n * 7);
    datagram[sealed] = copy[size] = 0xa5;
    size_t length;
    rekey_opened opened;
    CHECK(rekey_member_seal(alice, payload, size, datagram, sealed - 1, &length) ==
          REKEY_BUFFER_TOO_SMALL);
    CHECK(!rekey_member_seal(alice, payload, size, datagram, sealed, &length) && length == sealed);
    if (size)
        CHECK(rekey_member_open(bob, datagram, sealed, copy, size - 1, &opened) ==
              REKEY_BUFFER_TOO_SMALL);
    datagram[sealed - 1] ^= 1;
    CHECK(rekey_member_open(bob, datagram, sealed, copy, size, &opened) == REKEY_NOT_AUTHENTIC);
    datagram[sealed - 1] ^= 1;
    CHECK(!rekey_member_open(bob, datagram, sealed, copy, size, &opened));
    CHECK(opened.payload_bytes == size && !memcmp(copy, payload, size) && !opened.is_own);
    CHECK(rekey_member_open(bob, datagram, sealed, copy, size, &opened) == REKEY_REPLAYED);
    CHECK(!rekey_member_open(alice, datagram, sealed, copy, size, &opened) && opened.is_own);
    CHECK(datagram[sealed] == 0xa5 && copy[size] == 0xa5);
    free(payload), free(datagram), free(copy);
}

static void lengths_are_checked(void) {
    static uint8_t payload[70000], datagram[70000];
    char text[3];
    size_t length;
    rekey_opened opened;
    CHECK(rekey_member_seal(alice, payload, REKEY_MAX_PAYLOAD_BYTES + 1, datagram, sizeof datagram,
                            &length) == REKEY_INVALID_ARGUMENT);
    CHECK(rekey_member_open(bob, datagram, (size_t)-1, payload, sizeof payload, &opened) ==
          REKEY_INVALID_ARGUMENT);
    CHECK(rekey_member_open(bob, NULL, 0, payload, sizeof payload, &opened) == REKEY_NOT_AUTHENTIC);
    CHECK(rekey_member_seal(alice, payload + 44, 10, payload, 100, &length) == REKEY_INVALID_ARGUMENT);
    CHECK(strstr(rekey_last_error(), "overlap"));
    CHECK(!rekey_member_seal(alice, payload, 10, payload + 10, 70, &length));
    CHECK(rekey_member_interface(alice, text, 2) == REKEY_BUFFER_TOO_SMALL);
    CHECK(!rekey_member_interface(alice, text, 3) && !strcmp(text, "lo"));
}

/* Bob opens each sequence number once, so two threads that shared one would fail. */
static void *seal_and_open(void *unused) {
    for (int n = 0; n < EACH; n++) {
        uint8_t datagram[REKEY_OVERHEAD_BYTES];
        size_t length;
        rekey_opened opened;
        CHECK(!rekey_member_seal(alice, NULL, 0, datagram, sizeof datagram, &length));
        CHECK(!rekey_member_open(bob, datagram, length, NULL, 0, &opened));
    }
    return unused;
}

static void threads_share_a_member(void) {
    pthread_t threads[THREADS];
    for (int n = 0; n < THREADS; n++) CHECK(!pthread_create(&threads[n], NULL, seal_and_open, NULL));
    for (int n = 0; n < THREADS; n++) CHECK(!pthread_join(threads[n], NULL));
}

static void child_cannot_seal(void) {
    const pid_t child = fork();
    if (child == 0) {
        uint8_t datagram[REKEY_OVERHEAD_BYTES];
        size_t length;
        const rekey_result result = rekey_member_seal(alice, NULL, 0, datagram, sizeof datagram, &length);
        rekey_member_free(alice);
        _exit(result);
    }
    int status;
    CHECK(waitpid(child, &status, 0) == child && WEXITSTATUS(status) == REKEY_FORKED);
}

/* If a member's thread took the signal, it would end the process. */
static void signals_are_left_to_the_program(void) {
    sigset_t set;
    int taken;
    sigemptyset(&set);
    sigaddset(&set, SIGUSR1);
    CHECK(!pthread_sigmask(SIG_BLOCK, &set, NULL) && !kill(getpid(), SIGUSR1));
    usleep(20000);
    CHECK(!sigwait(&set, &taken) && taken == SIGUSR1);
}

static void print_key(const rekey_key *key) {
    static uint8_t exported[8161];
    char fingerprint[REKEY_TEXT_BYTES];
    CHECK(rekey_key_export(key, "srtp", exported, sizeof exported) == REKEY_INVALID_ARGUMENT);
    CHECK(!rekey_key_export(key, "srtp", exported, 4));
    CHECK(!rekey_key_fingerprint(key, fingerprint, sizeof fingerprint));
    printf("%llu %s %02x%02x%02x%02x\n", (unsigned long long)rekey_key_epoch(key), fingerprint,
           exported[0], exported[1], exported[2], exported[3]);
}

static void keys_come_until_the_eviction(void) {
    rekey_key *key;
    CHECK(readable(bob, 0) && !rekey_member_next_key(bob, &key));
    CHECK(rekey_key_active_in_ms(key) == 0 && rekey_key_expires_in_ms(key) > 60000);
    rekey_key_free(key);
    CHECK(rekey_member_next_key(bob, &key) == REKEY_AGAIN && key == NULL && !readable(bob, 0));
    CHECK(rekey_member_grace_ms(bob) == 30000);

    puts("rotate");
    CHECK(!wait_for_key(bob, &key));
    const uint64_t epoch = rekey_key_epoch(key);
    print_key(key);
    rekey_key_free(key);
    CHECK(!rekey_member_key(bob, &key) && rekey_key_epoch(key) == epoch);
    rekey_key_free(key);

    CHECK(wait_for_key(bob, &key) == REKEY_EVICTED);
    CHECK(readable(bob, 0) && rekey_member_next_key(bob, &key) == REKEY_EVICTED);
    uint8_t datagram[REKEY_OVERHEAD_BYTES];
    size_t length;
    rekey_opened opened;
    CHECK(rekey_member_seal(bob, NULL, 0, datagram, sizeof datagram, &length) == REKEY_EVICTED);
    CHECK(!rekey_member_seal(alice, NULL, 0, datagram, sizeof datagram, &length));
    CHECK(rekey_member_open(bob, datagram, length, NULL, 0, &opened) == REKEY_EVICTED);
    CHECK(!rekey_member_leave(alice) && rekey_member_key(alice, &key) == REKEY_LEFT);
    /* Alice never asked for keys, so none of hers has been kept. */
    CHECK(rekey_member_next_key(alice, &key) == REKEY_LEFT);
}

int main(int count, char **arguments) {
    CHECK(count == 4);
    setvbuf(stdout, NULL, _IOLBF, 0);
    connecting_fails_with_a_cause(arguments[1], arguments[3]);
    CHECK(!rekey_member_connect(arguments[1], "feed", NULL, PATIENCE_MS, &alice));
    CHECK(!rekey_member_connect(arguments[2], "feed", "lo", PATIENCE_MS, &bob));
    null_is_refused(arguments[1]);
    const size_t sizes[] = {0, 1, 1316, REKEY_MAX_PAYLOAD_BYTES};
    for (size_t n = 0; n < sizeof sizes / sizeof *sizes; n++) round_trip(sizes[n]);
    lengths_are_checked();
    threads_share_a_member();
    child_cannot_seal();
    signals_are_left_to_the_program();
    keys_come_until_the_eviction();
    rekey_member_free(alice);
    rekey_member_free(bob);
    return 0;
}
