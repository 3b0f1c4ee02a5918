// Several callers share the pool while tasks fail, are interrupted, and the thread count changes.
#include <cstdio>
#include <stdexcept>
#include <thread>
#include <vector>

#include "threads.hpp"

using namespace statstoch;

bool use_pool(int caller) {
  bool right = true;
  for (int round = 0; round < 300; ++round) {
    set_thread_count(1 + (round + caller) % 5);
    std::vector<int64_t> squares(1 + round % 37);
    const auto square = [](const void* data, int64_t i) {
      static_cast<int64_t*>(const_cast<void*>(data))[i] = i * i;
    };
    run_tasks(squares.size(), 1e9, square, squares.data());
    for (size_t i = 0; i < squares.size(); ++i) right &= squares[i] == int64_t(i * i);
    try {
      run_tasks(
          9, 1e9,
          [](const void*, int64_t i) {
            if (i % 4 == 3) throw std::length_error("task");
          },
          nullptr);
      right = false;
    } catch (const std::length_error&) {
    }
  }
  try {
    run_tasks(
        8, 1e9,
        [](const void*, int64_t) {
          while (keep_going(1 << 20)) std::this_thread::yield();
        },
        nullptr);
    return false;
  } catch (const Interrupted&) {
    return right;
  }
}

int main() {
  set_interrupt_check([] { return true; });
  bool right[3];
  std::vector<std::thread> callers;
  for (int i = 0; i < 3; ++i) callers.emplace_back([&right, i] { right[i] = use_pool(i); });
  for (auto& caller : callers) caller.join();
  std::puts(right[0] && right[1] && right[2] ? "right" : "wrong");
}
