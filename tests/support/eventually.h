// Waiting for a condition instead of sleeping.
#ifndef PGKEEL_TESTS_SUPPORT_EVENTUALLY_H_
#define PGKEEL_TESTS_SUPPORT_EVENTUALLY_H_

#include <chrono>
#include <functional>

namespace pgkeel::test {

using namespace std::chrono_literals;  // NOLINT(google-build-using-namespace): literals only

// The bound on a wait that should be short, long enough for a loaded machine and a sanitizer.
inline constexpr std::chrono::nanoseconds kPatience = 20s;

// Whether `condition` became true within `bound`.
[[nodiscard]] bool Eventually(const std::function<bool()>& condition,
                              std::chrono::nanoseconds bound = kPatience);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_EVENTUALLY_H_
