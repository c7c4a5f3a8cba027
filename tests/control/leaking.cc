// A C++ server that knows nothing of ebbmalloc, and whose history of orders only grows. It ends
// with its input.
#include <poll.h>
#include <unistd.h>

#include <cstdio>
#include <map>
#include <string>
#include <thread>
#include <vector>

namespace shop {

template <typename Key> class History {
  public:
    __attribute__((noinline)) std::size_t remember(const Key &key, const std::string &order) {
        orders[key].push_back(order);
        return ++count;
    }

  private:
    std::map<Key, std::vector<std::string>> orders;
    std::size_t count = 0;
};

void serve() {
    History<std::size_t> history;
    pollfd input = {STDIN_FILENO, POLLIN, 0};
    for (std::size_t number = 0; poll(&input, 1, 1) == 0;)
        number = history.remember(number, std::string(2000, 'x'));
}

} // namespace shop

int main() {
    std::thread worker(shop::serve);
    std::puts("ready");
    std::fflush(stdout);
    worker.join();
}
