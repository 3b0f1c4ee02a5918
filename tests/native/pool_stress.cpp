// Several callers share the pool while tasks fail, are interrupted, and the thread count changes.
#include <cstdio>
#include <stdexcept>
#include <thread>
#include <vector>

#include "ordered_sum.hpp"
#include "threads.hpp"

using namespace statstoch;

// Terms of very different sizes, whose sum depends on their order.
double term(int64_t index) { return (index % 3 ? 1e-8 : -1e9) / (index + 1); }

bool sums_in_order(int64_t count) {
  OrderedSum sum(count, 2);
  const auto add = [](const void* context, int64_t index) {
    OrderedSum& shared = *static_cast<OrderedSum*>(const_cast<void*>(context));
    shared.begin(index)[1] += term(index);
    if (index % 4 == 0) std::this_thread::yield();
    shared.finish(index);
  };
  run_tasks(count, 1e9, add, &sum);
  double expected = 0;
  for (int64_t index = 0; index < count; ++index) expected += term(index);
  return sum.total()[0] == 0 && sum.total()[1] == expected;
}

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
    right &= sums_in_order(1 + round % 37);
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
