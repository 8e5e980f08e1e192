// The heavy headers that most tests include, compiled once for every suite. No file includes
// this one, and none may rely on it: each names what it uses.
#ifndef PGKEEL_TESTS_SUPPORT_PRECOMPILED_H_
#define PGKEEL_TESTS_SUPPORT_PRECOMPILED_H_

#include <gmock/gmock.h>
#include <grpcpp/grpcpp.h>
#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <filesystem>
#include <fstream>
#include <functional>
#include <future>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <random>
#include <set>
#include <string>
#include <thread>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/str_cat.h"
#include "pgkeel/v1/admin_service.grpc.pb.h"
#include "pgkeel/v1/database_service.grpc.pb.h"

#endif  // PGKEEL_TESTS_SUPPORT_PRECOMPILED_H_
