/*
 * Prints what the group says, and answers "ping TEXT" with "pong TEXT", until it is evicted. Talk to
 * it with `rekey-member pipe`. The group's addresses must be IPv4.
 *
 *   cc echo.c $(pkg-config --cflags --libs rekey-member) -o echo && ./echo bob.cred prices
 */
#define _DEFAULT_SOURCE
#include <arpa/inet.h>
#include <net/if.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <rekey_member.h>

static rekey_member *member;

static void check(rekey_result result) {
    if (result == REKEY_OK) return;
    fprintf(stderr, "echo: %s\n", rekey_last_error());
    rekey_member_free(member);
    exit(result == REKEY_EVICTED ? 3 : 1);
}

/* A socket that sends to and hears the group's data address, on the member's interface. */
static int join(struct sockaddr_in *group) {
    char address[REKEY_TEXT_BYTES], interface[REKEY_TEXT_BYTES];
    uint16_t port;
    check(rekey_member_data_address(member, address, sizeof address, &port));
    check(rekey_member_interface(member, interface, sizeof interface));
    *group = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port)};
    if (inet_pton(AF_INET, address, &group->sin_addr) != 1) {
        fprintf(stderr, "echo: %s is not an IPv4 address\n", address);
        exit(1);
    }
    const struct ip_mreqn request = {.imr_multiaddr = group->sin_addr,
                                     .imr_ifindex = (int)if_nametoindex(interface)};
    const int on = 1, fd = socket(AF_INET, SOCK_DGRAM, 0);
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) ||
        bind(fd, (const struct sockaddr *)group, sizeof *group) ||
        setsockopt(fd, IPPROTO_IP, IP_ADD_MEMBERSHIP, &request, sizeof request) ||
        setsockopt(fd, IPPROTO_IP, IP_MULTICAST_IF, &request, sizeof request)) {
        perror("echo: cannot join the data address");
        exit(1);
    }
    return fd;
}

static void take_keys(void) {
    rekey_key *key;
    rekey_result result;
    while ((result = rekey_member_next_key(member, &key)) == REKEY_OK) {
        fprintf(stderr, "epoch %llu\n", (unsigned long long)rekey_key_epoch(key));
        rekey_key_free(key);
    }
    if (result != REKEY_AGAIN && result != REKEY_KEY_EXPIRED) check(result);
}

static void answer(int fd, const struct sockaddr_in *group) {
    static uint8_t payload[REKEY_MAX_PAYLOAD_BYTES];
    static uint8_t datagram[REKEY_MAX_PAYLOAD_BYTES + REKEY_OVERHEAD_BYTES];
    const ssize_t received = recv(fd, datagram, sizeof datagram, MSG_DONTWAIT);
    rekey_opened opened;
    if (received < 0 ||
        rekey_member_open(member, datagram, (size_t)received, payload, sizeof payload, &opened) ||
        opened.is_own)
        return;
    fwrite(payload, 1, opened.payload_bytes, stdout);
    fflush(stdout);

    size_t bytes;
    if (opened.payload_bytes < 4 || memcmp(payload, "ping", 4)) return;
    payload[1] = 'o';
    if (!rekey_member_seal(member, payload, opened.payload_bytes, datagram, sizeof datagram, &bytes))
        sendto(fd, datagram, bytes, 0, (const struct sockaddr *)group, sizeof *group);
}

int main(int count, char **arguments) {
    if (count != 3) {
        fputs("usage: echo CREDENTIAL GROUP\n", stderr);
        return 2;
    }
    check(rekey_member_connect(arguments[1], arguments[2], NULL, 0, &member));
    struct sockaddr_in group;
    struct pollfd waiting[] = {{.fd = rekey_member_fd(member), .events = POLLIN},
                               {.fd = join(&group), .events = POLLIN}};
    for (;;) {
        if (poll(waiting, 2, -1) < 0) continue;
        if (waiting[0].revents) take_keys();
        if (waiting[1].revents) answer(waiting[1].fd, &group);
    }
}
