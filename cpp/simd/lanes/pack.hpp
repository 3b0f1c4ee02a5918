// Several vectors as one number. A long chain of dependent operations then runs as several chains side by
// side, which hides its latency.
#pragma once

#include "simd/lanes/vector.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class Item, int Count>
struct Pack {
  Item item[Count];

  Pack() = default;
  template <class Value>
  STATSTOCH_INLINE explicit Pack(Value value) {
    STATSTOCH_UNROLL
    for (int i = 0; i < Count; ++i) item[i] = Item(value);
  }

  template <class Function>
  static STATSTOCH_INLINE Pack of(Function function) {
    Pack pack;
    STATSTOCH_UNROLL
    for (int i = 0; i < Count; ++i) pack.item[i] = function(i);
    return pack;
  }
};

#define STATSTOCH_EACH(expression) \
  return Pack<Item, Count>::of([&](int i) __attribute__((always_inline)) { return expression; })

// Defines `pack op pack` and, for the integer lanes, `pack op scalar`.
#define STATSTOCH_PACK_OPERATOR(op)                                                                        \
  template <class Item, int Count>                                                                         \
  STATSTOCH_INLINE Pack<Item, Count> operator op(const Pack<Item, Count>& a, const Pack<Item, Count>& b) { \
    STATSTOCH_EACH(a.item[i] op b.item[i]);                                                                \
  }                                                                                                        \
  template <class Item, int Count, class Scalar>                                                           \
  STATSTOCH_INLINE Pack<Item, Count> operator op(const Pack<Item, Count>& a, const Scalar& b) {            \
    STATSTOCH_EACH(a.item[i] op b);                                                                        \
  }

STATSTOCH_PACK_OPERATOR(+)
STATSTOCH_PACK_OPERATOR(-)
STATSTOCH_PACK_OPERATOR(*)
STATSTOCH_PACK_OPERATOR(/)
STATSTOCH_PACK_OPERATOR(^)
STATSTOCH_PACK_OPERATOR(&)
STATSTOCH_PACK_OPERATOR(|)
STATSTOCH_PACK_OPERATOR(>>)

template <class Item, int Count>
STATSTOCH_INLINE Pack<Item, Count> operator-(const Pack<Item, Count>& a) {
  STATSTOCH_EACH(-a.item[i]);
}

template <class Item, int Count>
STATSTOCH_INLINE Pack<Item, Count> square_root(const Pack<Item, Count>& a) {
  STATSTOCH_EACH(square_root(a.item[i]));
}

template <class Item, int Count>
STATSTOCH_INLINE Pack<Item, Count> multiply_add(const Pack<Item, Count>& a, const Pack<Item, Count>& b,
                                                const Pack<Item, Count>& c) {
  STATSTOCH_EACH(multiply_add(a.item[i], b.item[i], c.item[i]));
}

template <class T, class Item, int Count>
STATSTOCH_INLINE Pack<Item, Count> scaled(T weight, const Pack<Item, Count>& x) {
  STATSTOCH_EACH(scaled(weight, x.item[i]));
}

template <class T, class Item, int Count>
STATSTOCH_INLINE Pack<Item, Count> scale_add(T weight, const Pack<Item, Count>& x,
                                             const Pack<Item, Count>& c) {
  STATSTOCH_EACH(scale_add(weight, x.item[i], c.item[i]));
}

template <class Item, int Count>
STATSTOCH_INLINE void multiply_wide(const Pack<Item, Count>& a, uint32_t b, Pack<Item, Count>& high,
                                    Pack<Item, Count>& low) {
  STATSTOCH_UNROLL
  for (int i = 0; i < Count; ++i) multiply_wide(a.item[i], b, high.item[i], low.item[i]);
}

// Item by item, as a copy of the whole pack would go through memory.
template <class Item, class From, int Count>
struct BitCast<Pack<Item, Count>, Pack<From, Count>> {
  static STATSTOCH_INLINE Pack<Item, Count> of(const Pack<From, Count>& from) {
    STATSTOCH_EACH(reinterpret_bits<Item>(from.item[i]));
  }
};

template <class Item, int Count>
struct Traits<Pack<Item, Count>> {
  using Scalar = typename Traits<Item>::Scalar;
  using Bits = Pack<typename Traits<Item>::Bits, Count>;
};

#undef STATSTOCH_PACK_OPERATOR
#undef STATSTOCH_EACH

}  // namespace statstoch::STATSTOCH_TARGET
