// The Z-ensemble step and its backward pass.
#pragma once

#include "simd/lanes/lane_sums.hpp"
#include "simd/z_step/block.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Calls visit(block, sums) on every block, then finish(entry, totals) on every entry. The sums are `periods`
// periods of the lanes, whose totals are by part, and then `singles` vectors with one total each. A lane adds
// up one chunk in the working precision; the rest is in float64.
template <class T, class Visit, class Finish>
void reduce_members(const Fluctuation<T>& problem, Spare spares, int64_t periods, int64_t singles,
                    Visit visit, Finish finish) {
  using V = Vector<T>;
  const Chunks chunks(problem.members, 512, problem.members);
  const int64_t modes = problem.modes, width = 2 * modes, count = periods * width + singles;
  const int64_t tasks = problem.entries * chunks.count;
  const int64_t cost = modes * (150 + (problem.coupling ? 8 * modes : 0));
  Buffer<double> partials(tasks * count);
  in_parallel(tasks, double(cost) * problem.entries * problem.members / V::lanes, [&](int64_t task) {
    const int64_t chunk = task % chunks.count;
    FluctuationBlock<T> block(problem, task / chunks.count, spares);
    Buffer<V> sums(periods * modes + singles);
    sums.clear();
    for (int64_t member = chunks.begin(chunk); member < chunks.end(chunk); member += block.kMembers) {
      block.move_to(member, chunks.end(chunk) - member);
      visit(block, static_cast<V*>(sums));
    }
    double* const totals = partials + task * count;
    memset(totals, 0, count * sizeof(double));
    const T* cells = reinterpret_cast<const T*>(static_cast<V*>(sums));
    for (int64_t period = 0; period < periods; ++period) {
      for (int row = 0; row < V::lanes / 2; ++row, cells += width) {
        for (int64_t part = 0; part < width; ++part) totals[period * width + part] += cells[part];
      }
    }
    add_lane_sums<T>(sums + periods * modes, singles, totals + periods * width);
    keep_going(cost * chunks.size / V::lanes);
  });
  for (int64_t entry = 0; entry < problem.entries; ++entry) {
    double* const totals = partials + entry * chunks.count * count;
    for (int64_t chunk = 1; chunk < chunks.count; ++chunk) {
      for (int64_t i = 0; i < count; ++i) totals[i] += totals[chunk * count + i];
    }
    finish(entry, totals);
  }
}

// Returns whether every variance is finite, which it is only if every member is.
template <class T>
bool step_fluctuations(const Fluctuation<T>& problem) {
  using V = Vector<T>;
  bool finite = true;
  const auto step_block = [&](const FluctuationBlock<T>& block, const auto* draws, V* sums) {
    const T* const z = block.read(problem.z, kStart);
    T* const end = block.writable(problem.end, kEnd);
    const T* const coupled = block.coupling ? block.coupled(block.as_tiles(z, kCoupled), false) : nullptr;
    for (int64_t phase = 0, modes = block.modes; phase < modes; ++phase) {
      const PartUpdate<V> update = block.update(phase);
      V sum = sums[phase];
      STATSTOCH_UNROLL
      for (int period = 0; period < block.kPeriods; ++period) {
        const int64_t at = (period * modes + phase) * V::lanes;
        const V own = V::load(z + at);
        V next = update.forward(own, partners(own, kLanes<T>), load_as<T>(draws + at));
        if (coupled) next = next + V::load(coupled + at);
        next.store(end + at);
        sum = multiply_add(next, next, sum);
      }
      sums[phase] = sum;
    }
    block.write_back(problem.end, end);
  };
  const auto visit = [&](const FluctuationBlock<T>& block, V* sums) {
    block.with_draws([&](const auto* draws) { step_block(block, draws, sums); }, problem.z, problem.end);
  };
  reduce_members(problem, kOfEnd, 1, 0, visit, [&](int64_t entry, const double* totals) {
    for (int64_t mode = 0; mode < problem.modes; ++mode) {
      const T variance = T((totals[2 * mode] + totals[2 * mode + 1]) / double(problem.members - 1));
      problem.variance[entry * problem.modes + mode] = variance;
      finite &= variance - variance == 0;
    }
  });
  return finite;
}

// The coupling's share of the cotangent of z, and the sums for its own cotangent if they are wanted.
template <class T>
void couple_back(const FluctuationBlock<T>& block, const T* z, const T* g, T* of_z, Vector<T>* sums) {
  using V = Vector<T>;
  const int64_t width = block.width;
  const V* const g_tiles = block.as_tiles(g, kEnd);
  const V* const z_tiles = sums ? block.as_tiles(z, kCoupled) : nullptr;
  for (int64_t i = 0; sums && i < width; ++i) {
    V own[FluctuationBlock<T>::kTiles];
    STATSTOCH_UNROLL
    for (int tile = 0; tile < block.kTiles; ++tile) own[tile] = g_tiles[tile * width + i];
    for (int64_t j = 0; j < width; ++j) {
      V sum = sums[i * width + j];
      STATSTOCH_UNROLL
      for (int tile = 0; tile < block.kTiles; ++tile)
        sum = multiply_add(own[tile], z_tiles[tile * width + j], sum);
      sums[i * width + j] = sum;
    }
  }
  const T* const coupled = block.coupled(g_tiles, true);
  for (int64_t at = 0; at < block.kMembers * width; at += V::lanes) {
    (V::load(of_z + at) + V::load(coupled + at)).store(of_z + at);
  }
}

template <class T>
void step_fluctuations_back(const FluctuationAdjoint<T>& adjoint) {
  using V = Vector<T>;
  const Fluctuation<T>& problem = adjoint.forward;
  const int64_t width = 2 * problem.modes, products = adjoint.of_coupling ? width * width : 0;
  const auto step_block = [&](const FluctuationBlock<T>& block, const auto* draws, V* sums) {
    const int64_t modes = block.modes;
    const T *const z = block.read(problem.z, kStart), *const of_end = block.read(adjoint.of_end, kOfEnd);
    // Without coupling, z' is quicker to compute again than to fetch.
    const T* const end = block.coupling ? block.read(problem.end, kEnd) : nullptr;
    T *const of_z = block.writable(adjoint.of_z, kOfStart), *const kept = block.spare(kCotangent);
    T* const weights = block.spare(kWeights);
    if (block.is_first()) {
      for (int64_t part = 0; part < width; ++part) {
        const T weight = variance_weight(adjoint, block.entry, part);
        for (int row = 0; row < V::lanes / 2; ++row) weights[row * width + part] = weight;
      }
    }
    for (int64_t phase = 0; phase < modes; ++phase) {
      const PartUpdate<V> update = block.update(phase);
      const V weight = V::load(weights + phase * V::lanes);
      V own[3] = {sums[phase], sums[modes + phase], sums[2 * modes + phase]};
      STATSTOCH_UNROLL
      for (int period = 0; period < block.kPeriods; ++period) {
        const int64_t at = (period * modes + phase) * V::lanes;
        const V start = V::load(z + at), draw = load_as<T>(draws + at);
        const V next = end ? V::load(end + at) : update.forward(start, partners(start, kLanes<T>), draw);
        const V g = multiply_add(weight, next, V::load(of_end + at)), partner = partners(g, kLanes<T>);
        gather_part(start, draw, g, partner, own);
        update.adjoint(g, partner).store(of_z + at);
        if (end) g.store(kept + at);
      }
      sums[phase] = own[0], sums[modes + phase] = own[1], sums[2 * modes + phase] = own[2];
    }
    if (end) couple_back(block, z, kept, of_z, products ? sums + 3 * modes : nullptr);
    block.write_back(adjoint.of_z, of_z);
  };
  const auto visit = [&](const FluctuationBlock<T>& block, V* sums) {
    block.with_draws([&](const auto* draws) { step_block(block, draws, sums); }, problem.z,
                     adjoint.of_end ? adjoint.of_end : problem.z, adjoint.of_z);
  };
  reduce_members(problem, kSpares, 3, products, visit, [&](int64_t entry, const double* totals) {
    for (int64_t index = 0; index < problem.modes + products; ++index) {
      store_gradient(adjoint, entry, index, [=](int64_t i) { return totals[i]; });
    }
  });
}

}  // namespace statstoch::STATSTOCH_TARGET
