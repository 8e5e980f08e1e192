#include "tests/client/fake_name.h"

#include <dlfcn.h>
#include <netdb.h>

#include <condition_variable>
#include <map>
#include <mutex>
#include <utility>

namespace pgkeel::test {
namespace {

struct FakeNames {
  std::mutex mutex;
  std::condition_variable removed;
  std::map<std::string, FakeName::Addresses> addresses;
};

// Never destroyed, since a lookup that was given up on may end at any time.
FakeNames& TheFakeNames() {
  static FakeNames& names = *new FakeNames;
  return names;
}

// Nothing if the name is not a fake one.
FakeName::Addresses FakeAddressesOf(const std::string& name) {
  FakeNames& names = TheFakeNames();
  std::unique_lock lock(names.mutex);
  const auto found = names.addresses.find(name);
  if (found == names.addresses.end()) {
    return name.ends_with(".invalid") ? FakeName::Addresses(std::in_place) : std::nullopt;
  }
  if (found->second.has_value()) return found->second;
  names.removed.wait(lock, [&] { return !names.addresses.contains(name); });
  return FakeName::Addresses(std::in_place);
}

}  // namespace

FakeName::FakeName(std::string name, Addresses addresses) : name_(std::move(name)) {
  const std::scoped_lock lock(TheFakeNames().mutex);
  TheFakeNames().addresses[name_] = std::move(addresses);
}

FakeName::~FakeName() {
  const std::scoped_lock lock(TheFakeNames().mutex);
  TheFakeNames().addresses.erase(name_);
  TheFakeNames().removed.notify_all();
}

}  // namespace pgkeel::test

// NOLINTNEXTLINE(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
extern "C" int getaddrinfo(const char* name, const char* service, const addrinfo* hints,
                           addrinfo** found) {
  const auto real = reinterpret_cast<decltype(&getaddrinfo)>(dlsym(RTLD_NEXT, "getaddrinfo"));
  const auto fakes = pgkeel::test::FakeAddressesOf(name != nullptr ? name : "");
  if (!fakes.has_value()) return real(name, service, hints, found);
  // glibc frees a list node by node, so several can be joined.
  for (const std::string& address : *fakes) {
    if (const int error = real(address.c_str(), service, hints, found); error != 0) return error;
    while (*found != nullptr) found = &(*found)->ai_next;
  }
  return fakes->empty() ? EAI_NONAME : 0;
}
