// The Z-ensemble step and its backward pass, and the drawing of ensembles. A thread keeps one pair of modes,
// which is one Philox block, with its coefficients and sums in registers, and goes through a chunk's members.
#include "block.cuh"
#include "formulas/fluctuation.hpp"
#include "formulas/random.hpp"

namespace statstoch::gpu {

constexpr int kParts = 4;

// A block takes one chunk of one batch entry's members, and has `count` partial sums of its own.
struct ZBlocks {
  // A thread adds up at most this many members in the working precision.
  static constexpr int kMostRounds = 256;
  Chunks chunks;
  int64_t blocks, count;
  double* partials;

  template <class T>
  ZBlocks(const Queue& queue, const Fluctuation<T>& problem, int64_t sums) : chunks(1, 1, 1), count(sums) {
    const int64_t rows = most(1, kThreads / divide_up(tile_index(problem.modes), 2));
    const int64_t filling = divide_up(block_limit(queue, sums * sizeof(double)), problem.entries);
    chunks = Chunks(problem.members, rows, most(filling, divide_up(problem.members, rows * kMostRounds)));
    blocks = problem.entries * chunks.count;
    partials = zeroed_sums(queue, blocks * count);
  }

  STATSTOCH_DEVICE int64_t entry() const { return blockIdx.x / unsigned(chunks.count); }
  STATSTOCH_DEVICE int64_t chunk() const { return blockIdx.x % unsigned(chunks.count); }

  STATSTOCH_INLINE double sum(int64_t entry, int64_t index) const {
    double result = 0;
    for (int64_t chunk = 0; chunk < chunks.count; ++chunk)
      result += partials[(entry * chunks.count + chunk) * count + index];
    return result;
  }
};

// A thread's pair of modes. The last pair of an odd number of modes has only two parts, and reads its first
// twice.
template <class T>
struct ModePair {
  const Fluctuation<T>& problem;
  const int64_t entry;
  const int pair, width, first, second;
  const PartUpdate<T> updates[kParts];

  STATSTOCH_DEVICE ModePair(const Fluctuation<T>& given, int64_t batch_entry, int index)
      : problem(given),
        entry(batch_entry),
        pair(2 * index < given.modes ? index : 0),
        width(2 * int(given.modes)),
        first(kParts * pair),
        second(first + 2 < width ? first + 2 : first),
        updates{{given, entry, first},
                {given, entry, first + 1},
                {given, entry, second},
                {given, entry, second + 1}} {}

  STATSTOCH_DEVICE int part(int i) const { return (i < 2 ? first : second) + i % 2; }
  STATSTOCH_DEVICE bool has(int i) const { return i < 2 || second != first; }

  STATSTOCH_DEVICE void read(const T* member, T (&values)[kParts]) const {
    STATSTOCH_UNROLL
    for (int i = 0; i < kParts; ++i) values[i] = member[part(i)];
  }

  STATSTOCH_DEVICE void write(const T (&values)[kParts], T* member) const {
    STATSTOCH_UNROLL
    for (int i = 0; i < kParts; ++i) {
      if (has(i)) member[first + i] = values[i];
    }
  }

  // Calls visit(offset of a member, its draws) for this thread's members. The plain case has a loop of its
  // own.
  template <bool Plain, class Visit>
  STATSTOCH_DEVICE void each_member(const ZBlocks& blocks, const Sharing& pairs, Visit visit) const {
    const int64_t begin = blocks.chunks.begin(blocks.chunk());
    const uint32_t end = uint32_t(blocks.chunks.end(blocks.chunk()));
    int64_t offset = (entry * problem.members + begin + pairs.part) * width;
    STATSTOCH_NO_UNROLL
    for (uint32_t member = uint32_t(begin) + pairs.part; member < end;
         member += pairs.parts, offset += pairs.parts * width) {
      T draws[kParts];
      if (!Plain && problem.increments) {
        read(problem.increments + offset, draws);
      } else {
        four_normals(draws, problem.seed, entry, member, pair, problem.step);
      }
      visit(offset, draws);
    }
  }
};

template <class T>
struct Parts {
  const T* member;
  STATSTOCH_INLINE T operator()(int64_t part) const { return member[part]; }
};

template <class T, bool Plain>
struct ZStep {
  Fluctuation<T> problem;
  ZBlocks blocks;

  STATSTOCH_DEVICE void operator()() const {
    const Sharing pairs((int(problem.modes) + 1) / 2);
    STATSTOCH_NO_UNROLL
    for (int base = 0, index = pairs.first; base < pairs.count; base += kThreads, index += kThreads) {
      const ModePair<T> own(problem, blocks.entry(), index);
      T squares[2] = {};
      const auto step = [&](int64_t offset, const T(&draws)[kParts]) {
        T z[kParts], end[kParts];
        own.read(problem.z + offset, z);
        STATSTOCH_UNROLL
        for (int i = 0; i < kParts; ++i) {
          end[i] = own.updates[i].forward(z[i], z[i ^ 1], draws[i]);
          if (!Plain && problem.coupling) {
            const T* const row = problem.coupling + (own.entry * own.width + own.part(i)) * own.width;
            end[i] += coupling_sum<T>(T(problem.dt), row, 1, own.width, Parts<T>{problem.z + offset});
          }
          squares[i / 2] = multiply_add(end[i], end[i], squares[i / 2]);
        }
        own.write(end, problem.end + offset);
      };
      if (pairs.takes(index)) own.template each_member<Plain>(blocks, pairs, step);
      double* const partial = blocks.partials + blockIdx.x * blocks.count;
      pairs.add(index, squares[0], partial + own.first / 2);
      pairs.add(index, own.has(2) ? squares[1] : T(0), partial + own.second / 2);
    }
  }
};

template <class T, bool Plain>
struct ZStepBack {
  FluctuationAdjoint<T> adjoint;
  ZBlocks blocks;
  T weight;  // of the variance's cotangent

  // The whole cotangent of a part of z', for the member at `offset`.
  struct Whole {
    const T *of_variance, *end, *of_end;
    T weight;
    STATSTOCH_INLINE T operator()(int64_t part) const {
      return multiply_add(of_variance[part >> 1] * weight, end[part], of_end ? of_end[part] : T(0));
    }
  };

  STATSTOCH_DEVICE Whole whole(int64_t entry, int64_t offset) const {
    return {adjoint.of_variance + entry * adjoint.forward.modes, adjoint.forward.end + offset,
            adjoint.of_end ? adjoint.of_end + offset : nullptr, weight};
  }

  STATSTOCH_DEVICE void operator()() const {
    const Fluctuation<T>& problem = adjoint.forward;
    const Sharing pairs((int(problem.modes) + 1) / 2);
    double* const partial = blocks.partials + blockIdx.x * blocks.count;
    STATSTOCH_NO_UNROLL
    for (int base = 0, index = pairs.first; base < pairs.count; base += kThreads, index += kThreads) {
      const ModePair<T> own(problem, blocks.entry(), index);
      const T weights[2] = {variance_weight(adjoint, own.entry, own.first),
                            variance_weight(adjoint, own.entry, own.second)};
      T sums[kParts][3] = {};
      const auto step_back = [&](int64_t offset, const T(&draws)[kParts]) {
        T z[kParts], g[kParts] = {}, end[kParts], of_z[kParts];
        own.read(problem.z + offset, z), own.read(problem.end + offset, end);
        if (adjoint.of_end) own.read(adjoint.of_end + offset, g);
        STATSTOCH_UNROLL
        for (int i = 0; i < kParts; ++i) g[i] = multiply_add(weights[i / 2], end[i], g[i]);
        STATSTOCH_UNROLL
        for (int i = 0; i < kParts; ++i) {
          gather_part(z[i], draws[i], g[i], g[i ^ 1], sums[i]);
          of_z[i] = own.updates[i].adjoint(g[i], g[i ^ 1]);
          if (!Plain && problem.coupling) {
            const T* const column = problem.coupling + own.entry * own.width * own.width + own.part(i);
            of_z[i] += coupling_sum<T>(T(problem.dt), column, own.width, own.width, whole(own.entry, offset));
          }
        }
        own.write(of_z, adjoint.of_z + offset);
      };
      if (pairs.takes(index)) own.template each_member<Plain>(blocks, pairs, step_back);
      STATSTOCH_UNROLL
      for (int i = 0; i < 3 * kParts; ++i)
        pairs.add(index, own.has(i / 3) ? sums[i / 3][i % 3] : T(0),
                  partial + i % 3 * own.width + own.part(i / 3));
    }
    if (!Plain && adjoint.of_coupling) add_products(partial + 6 * problem.modes);
  }

  // g z^T over the chunk's members, a thread for each entry.
  STATSTOCH_DEVICE void add_products(double* sums) const {
    const Fluctuation<T>& problem = adjoint.forward;
    const int64_t width = 2 * problem.modes, entry = blocks.entry(), chunk = blocks.chunk();
    const int64_t first = (entry * problem.members + blocks.chunks.begin(chunk)) * width;
    const int64_t last = (entry * problem.members + blocks.chunks.end(chunk)) * width;
    STATSTOCH_NO_UNROLL
    for (int64_t index = threadIdx.x; index < width * width; index += kThreads) {
      const int64_t i = index / width, j = index % width;
      double sum = 0;
      STATSTOCH_NO_UNROLL
      for (int64_t offset = first; offset < last; offset += width)
        sum += whole(entry, offset)(i) * problem.z[offset + j];
      sums[index] = sum;
    }
  }
};

template <class T>
struct FinishVariance {
  ZBlocks blocks;
  T* variance;

  STATSTOCH_DEVICE void operator()(int64_t index) const {
    variance[index] =
        T(blocks.sum(index / blocks.count, index % blocks.count) / double(blocks.chunks.rows - 1));
  }
};

struct Totals {
  const ZBlocks& blocks;
  int64_t entry;
  STATSTOCH_INLINE double operator()(int64_t index) const { return blocks.sum(entry, index); }
};

template <class T>
struct FinishGradients {
  ZBlocks blocks;
  FluctuationAdjoint<T> adjoint;
  int64_t per_entry;

  STATSTOCH_DEVICE void operator()(int64_t index) const {
    store_gradient(adjoint, index / per_entry, index % per_entry, Totals{blocks, index / per_entry});
  }
};

// A thread draws four variables of one member.
template <class T>
struct DrawFour {
  Draw<T> draw;

  STATSTOCH_DEVICE void operator()(int64_t index) const {
    const int64_t fours = divide_up(draw.n, 4), row = index / fours, first = index % fours * 4;
    float normals[4];
    double added[4] = {};
    for (int64_t source = 0; source < draw.sources; source += 4) {
      four_normals(normals, draw.seed, 1, uint32_t(row), source / 4, 0);
      STATSTOCH_UNROLL
      for (int k = 0; k < 16; ++k) {
        if (first + k / 4 < draw.n && source + k % 4 < draw.sources)
          added[k / 4] += draw.noise[(first + k / 4) * draw.sources + source + k % 4] * normals[k % 4];
      }
    }
    if (draw.spread) four_normals(normals, draw.seed, 0, uint32_t(row), first / 4, 0);
    STATSTOCH_UNROLL
    for (int i = 0; i < 4; ++i) {
      const int64_t j = first + i, at = row * draw.n + j;
      if (j >= draw.n) break;
      const double kept = draw.source ? draw.scale[j] * draw.source[at] : 0;
      draw.states[at] = T(kept + draw.shift[j] + (draw.spread ? draw.spread[j] * normals[i] : 0) + added[i]);
    }
  }
};

template <class T>
void launch(const Queue& queue, const Fluctuation<T>& problem) {
  const ZBlocks blocks(queue, problem, problem.modes);
  if (problem.coupling || problem.increments) {
    enqueue(queue, blocks.blocks, 0, ZStep<T, false>{problem, blocks});
  } else {
    enqueue(queue, blocks.blocks, 0, ZStep<T, true>{problem, blocks});
  }
  enqueue_each(queue, problem.entries * blocks.count, FinishVariance<T>{blocks, problem.variance});
}

template <class T>
void launch(const Queue& queue, const FluctuationAdjoint<T>& adjoint) {
  const Fluctuation<T>& problem = adjoint.forward;
  const int64_t modes = problem.modes, products = adjoint.of_coupling ? 4 * modes * modes : 0;
  const ZBlocks blocks(queue, problem, 6 * modes + products);
  const T weight = T(2.0 / double(problem.members - 1));
  if (problem.coupling || problem.increments) {
    enqueue(queue, blocks.blocks, 0, ZStepBack<T, false>{adjoint, blocks, weight});
  } else {
    enqueue(queue, blocks.blocks, 0, ZStepBack<T, true>{adjoint, blocks, weight});
  }
  enqueue_each(queue, problem.entries * (modes + products),
               FinishGradients<T>{blocks, adjoint, modes + products});
}

template <class T>
void launch(const Queue& queue, const Draw<T>& draw) {
  enqueue_each(queue, draw.rows * divide_up(draw.n, 4), DrawFour<T>{draw});
}

template void launch(const Queue&, const Fluctuation<float>&);
template void launch(const Queue&, const Fluctuation<double>&);
template void launch(const Queue&, const FluctuationAdjoint<float>&);
template void launch(const Queue&, const FluctuationAdjoint<double>&);
template void launch(const Queue&, const Draw<float>&);
template void launch(const Queue&, const Draw<double>&);

}  // namespace statstoch::gpu
