/* Debian's sshd, whose child confines itself before login and is killed for any unforeseen call. */
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "blocks.h"
#include "process.h"

#define SSHD "/usr/sbin/sshd"
#define BANNER_LINES 1000
#define BANNER_LINE "This notice is long enough to make the confined child's heap grow.\n"

static void write_file(const char *path, const char *text, size_t times) {
    FILE *const file = fopen(path, "w");
    REQUIRE(file);
    while (times-- > 0)
        REQUIRE(fputs(text, file) >= 0);
    REQUIRE_EQUAL(fclose(file), 0);
}

/* sshd insists on a folder in /run, so the case has a /run of its own, which ends with it. */
static void move_to_private_run(void) {
    if (unshare(CLONE_NEWNS) != 0 || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) != 0 ||
        mount("tmpfs", "/run", "tmpfs", 0, "mode=755") != 0)
        skip_because("a mount namespace needs a privilege");
    REQUIRE(mkdir("/run/sshd", 0755) == 0 && chdir("/run") == 0);
    /* And accounts of its own. */
    write_file("passwd", "tester:*:0:0::/run:/bin/sh\nsshd:*:65534:65534::/run/sshd:/bin/false\n",
               1);
    REQUIRE_EQUAL(mount("passwd", "/etc/passwd", NULL, MS_BIND, NULL), 0);
}

/* As from inetd, over the client's pipes: it listens nowhere. */
CASE_WITH(a_user_logs_in_after_a_long_banner, .heavy = true) {
    skip_if_emulated("the programs are the machine's own");
    if (ON_MUSL || access(SSHD, X_OK) != 0 || geteuid() != 0)
        skip_because("this needs root, and sshd for this C library");
    const int heap = open(HEAP_PATH, O_RDONLY);
    move_to_private_run();
    REQUIRE_EQUAL(dup2(heap, STDIN_FILENO), STDIN_FILENO);
    write_file("banner", BANNER_LINE, BANNER_LINES);
    write_file("config",
               "HostKey /run/host\nAuthorizedKeysFile /run/user.pub\nBanner /run/banner\n"
               "UsePAM no\nPermitUserRC no\nForceCommand grep -q libebbmalloc /proc/$PPID/maps\n",
               1);
    execl("/bin/sh", "sh", "-ec",
          "cat >libebbmalloc.so\n"
          "for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done\n"
          "echo \"test $(cat host.pub)\" >known\n"
          "ssh -n -F /dev/null -i user -o BatchMode=yes -o IdentityAgent=none"
          " -o UserKnownHostsFile=known"
          " -o 'ProxyCommand=env LD_PRELOAD=/run/libebbmalloc.so " SSHD " -i -f config -E log'"
          " tester@test true 2>shown || { cat log >&2; exit 1; }\n"
          "cmp banner shown",
          NULL);
    FAIL("cannot run the shell");
}
