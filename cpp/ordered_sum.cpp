#include "ordered_sum.hpp"

#include <mutex>
#include <vector>

namespace statstoch {

struct OrderedSum::State {
  using Array = std::vector<double>;

  State(int64_t count, int64_t length) : size(length), terms(count), finished(count) {}

  const int64_t size;
  std::mutex mutex;
  std::vector<Array> terms, spare;
  std::vector<bool> finished;
  size_t added = 0;
};

OrderedSum::OrderedSum(int64_t terms, int64_t size) : state_(new State(terms, size)) {}
OrderedSum::~OrderedSum() { delete state_; }

double* OrderedSum::begin(int64_t term) {
  State::Array& array = state_->terms[term];
  {
    const std::lock_guard<std::mutex> lock(state_->mutex);
    if (!state_->spare.empty()) {
      array.swap(state_->spare.back());
      state_->spare.pop_back();
    }
  }
  array.assign(state_->size, 0.0);
  return array.data();
}

void OrderedSum::finish(int64_t term) {
  State& state = *state_;
  const std::lock_guard<std::mutex> lock(state.mutex);
  state.finished[term] = true;
  for (; state.added < state.terms.size() && state.finished[state.added]; ++state.added) {
    if (state.added == 0) continue;
    State::Array &total = state.terms[0], &array = state.terms[state.added];
    for (int64_t i = 0, size = state.size; i < size; ++i) total[i] += array[i];
    state.spare.push_back(std::move(array));
  }
}

const double* OrderedSum::total() const { return state_->terms[0].data(); }

}  // namespace statstoch
