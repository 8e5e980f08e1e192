#include "server/runtime/descriptor_limit.h"

#include <sys/resource.h>

#include "server/runtime/require.h"

namespace pgkeel {

std::size_t RaiseDescriptorLimit() {
  rlimit limit{};
  Require(getrlimit(RLIMIT_NOFILE, &limit) == 0, "a process can read its own limits");
  const rlimit raised{.rlim_cur = limit.rlim_max, .rlim_max = limit.rlim_max};
  return setrlimit(RLIMIT_NOFILE, &raised) == 0 ? raised.rlim_cur : limit.rlim_cur;
}

}  // namespace pgkeel
