/* Uses parkline and another Rust static library together. */
#include <parkline.h>

int neighbour_catches(void);

int main(void) {
    static parkline_mutex_t mutex;
    return parkline_mutex_lock(&mutex) || !neighbour_catches() || parkline_mutex_unlock(&mutex);
}
