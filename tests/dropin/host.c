/* Takes turns with a thread of its own, or with a plug-in: host [HOW PLUG-IN] */
#include <dlfcn.h>

#include "turns.h"

static void *own_player(void *game) { return take_turns(game, 1), NULL; }

static void *open_plug_in(const char *how, const char *name) {
    if (!strcmp(how, "deep")) return dlopen(name, RTLD_NOW | RTLD_DEEPBIND);
    if (!strcmp(how, "deep-lazy")) return dlopen(name, RTLD_LAZY | RTLD_DEEPBIND);
    if (!strcmp(how, "deep-base")) return dlmopen(LM_ID_BASE, name, RTLD_NOW | RTLD_DEEPBIND);
    if (!strcmp(how, "deep-unseen")) {
        void *(*open)(const char *, int) = dlsym(dlopen("libc.so.6", RTLD_NOW), "dlopen");
        return open(name, RTLD_NOW | RTLD_DEEPBIND);
    }
    if (!strcmp(how, "namespace")) {
        CHECK(dlmopen(LM_ID_NEWLM, "libm.so.6", RTLD_NOW));
        CHECK(dlmopen(LM_ID_NEWLM, "libm.so.6", RTLD_NOW));
    }
    return dlopen(name, RTLD_NOW);
}

int main(int argc, char **argv) {
    static struct game game = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, 0};
    void *(*player)(void *) = own_player;
    if (argc > 2) {
        void *plug_in = open_plug_in(argv[1], argv[2]);
        CHECK(plug_in && (player = dlsym(plug_in, "player")));
    }
    pthread_t other = spawn_blocked(player, &game);
    take_turns(&game, 0);
    join(other);
    CHECK_EQ(game.turn, 2 * TURNS);
}
