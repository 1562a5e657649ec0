// Dropping and retaking the GIL in a way that survives the end of the interpreter.
//
// Once Python is shutting down, a daemon thread that asks for the GIL is ended by pthread_exit.
// That unwinds the C++ stack, which aborts the process at the first destructor or catch-all. Here
// such a thread sleeps until the process ends instead, as it does in Python 3.14 itself.
// pybind11's gil_scoped_release and gil_scoped_acquire must not be used.
#pragma once

#include <pybind11/pybind11.h>

#include <chrono>
#include <exception>
#include <thread>
#include <utility>

namespace nldiff::bindings {

// Returns call(), which may wait for the GIL or run Python code.
template <class Call>
auto or_sleep_at_exit(const Call& call) {
    try {
        return call();
    } catch (...) {
        // The unwinding of pthread_exit is no C++ exception.
        if (std::current_exception()) throw;
        for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
    }
}

// This thread's Python state, while a ReleaseGil has set it aside.
inline thread_local PyThreadState* released_state = nullptr;

// Other Python threads run while this lives.
class ReleaseGil {
  public:
    ReleaseGil() : outer_(std::exchange(released_state, PyEval_SaveThread())) {}
    ~ReleaseGil() {
        or_sleep_at_exit([&] { PyEval_RestoreThread(std::exchange(released_state, outer_)); });
    }
    ReleaseGil(const ReleaseGil&) = delete;
    ReleaseGil& operator=(const ReleaseGil&) = delete;

  private:
    PyThreadState* outer_;
};

// The thread holds the GIL while this lives, whether or not it did before.
class AcquireGil {
  public:
    // PyGILState_Ensure reads tables that the shutdown frees, so a known state is restored
    // directly.
    AcquireGil() : state_(std::exchange(released_state, nullptr)) {
        or_sleep_at_exit([&] {
            if (state_ != nullptr) {
                PyEval_RestoreThread(state_);
            } else {
                ensured_ = PyGILState_Ensure();
            }
        });
    }
    ~AcquireGil() {
        if (state_ != nullptr) {
            released_state = PyEval_SaveThread();
        } else {
            PyGILState_Release(ensured_);
        }
    }
    AcquireGil(const AcquireGil&) = delete;
    AcquireGil& operator=(const AcquireGil&) = delete;

  private:
    PyThreadState* state_;
    PyGILState_STATE ensured_ = PyGILState_LOCKED;
};

}  // namespace nldiff::bindings
