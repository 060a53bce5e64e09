/* Stands in for `libcuda.so.1`, with the prototypes of NVIDIA's header. It refuses what the driver refuses. */
#include <cuda.h>
#include <string.h>

int processors = 4;
long (*on_load)(const char *ptx); /* a module's number, or 0 */
int (*on_launch)(long module, unsigned blocks, unsigned threads, void *parameter, CUstream stream, int cooperative);

static int is_initialised;
static char primary;
static __thread int depth; /* of this thread's stack of contexts */

#define REQUIRE(condition, error) if (!(condition)) return CUDA_ERROR_##error
#define IN_CONTEXT REQUIRE(depth, INVALID_CONTEXT)

/* As if each thread had 255 registers. */
static int resident(int threads) { return 256 / threads; }

CUresult cuInit(unsigned flags) { return is_initialised = !flags, flags ? CUDA_ERROR_INVALID_VALUE : CUDA_SUCCESS; }

CUresult cuDriverGetVersion(int *version) { return *version = CUDA_VERSION, CUDA_SUCCESS; }

CUresult cuDeviceGet(CUdevice *device, int ordinal) {
    REQUIRE(is_initialised, NOT_INITIALIZED);
    REQUIRE(ordinal == 0, INVALID_DEVICE);
    return *device = 7, CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int *value, CUdevice_attribute attribute, CUdevice device) {
    REQUIRE(device == 7, INVALID_DEVICE);
    if (attribute == CU_DEVICE_ATTRIBUTE_COOPERATIVE_LAUNCH) return *value = 1, CUDA_SUCCESS;
    REQUIRE(attribute == CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT, INVALID_VALUE);
    return *value = processors, CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice device) {
    REQUIRE(device == 7, INVALID_DEVICE);
    return *context = (CUcontext)&primary, CUDA_SUCCESS;
}

CUresult cuCtxPushCurrent(CUcontext context) {
    REQUIRE(context == (CUcontext)&primary && !depth, INVALID_CONTEXT); /* or the last was never popped */
    return depth++, CUDA_SUCCESS;
}

CUresult cuCtxPopCurrent(CUcontext *context) {
    IN_CONTEXT;
    return depth--, *context = (CUcontext)&primary, CUDA_SUCCESS;
}

CUresult cuModuleLoadData(CUmodule *module, const void *image) {
    IN_CONTEXT;
    return (*module = (CUmodule)on_load(image)) ? CUDA_SUCCESS : CUDA_ERROR_INVALID_PTX;
}

CUresult cuModuleGetFunction(CUfunction *function, CUmodule module, const char *name) {
    IN_CONTEXT;
    REQUIRE(!strcmp(name, "kernel"), NOT_FOUND);
    return *function = (CUfunction)module, CUDA_SUCCESS;
}

CUresult cuOccupancyMaxActiveBlocksPerMultiprocessor(int *blocks, CUfunction function, int threads, size_t shared) {
    IN_CONTEXT;
    REQUIRE(function && threads > 0 && !shared, INVALID_VALUE);
    return *blocks = resident(threads), CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned y, unsigned z, unsigned threads, unsigned height,
                        unsigned width, unsigned shared, CUstream stream, void **parameters, void **extra) {
    IN_CONTEXT;
    REQUIRE(blocks && y * z * height * width == 1 && !shared && parameters && !extra, INVALID_VALUE);
    REQUIRE(threads && resident(threads), LAUNCH_OUT_OF_RESOURCES);
    return on_launch((long)function, blocks, threads, *parameters, stream, 0);
}

CUresult cuLaunchCooperativeKernel(CUfunction function, unsigned blocks, unsigned y, unsigned z, unsigned threads,
                                   unsigned height, unsigned width, unsigned shared, CUstream stream, void **parameters) {
    IN_CONTEXT;
    REQUIRE(blocks && threads && y * z * height * width == 1 && !shared && parameters, INVALID_VALUE);
    REQUIRE(blocks <= processors * resident(threads), COOPERATIVE_LAUNCH_TOO_LARGE);
    return on_launch((long)function, blocks, threads, *parameters, stream, 1);
}

CUresult cuGetProcAddress(const char *symbol, void **function, int version, cuuint64_t flags,
                          CUdriverProcAddressQueryResult *status) {
#define OFFER(name) if (!strcmp(symbol, #name)) *function = name;
    *function = 0;
    OFFER(cuInit) OFFER(cuDriverGetVersion) OFFER(cuDeviceGet) OFFER(cuDeviceGetAttribute)
    OFFER(cuDevicePrimaryCtxRetain) OFFER(cuCtxPushCurrent) OFFER(cuCtxPopCurrent) OFFER(cuModuleLoadData)
    OFFER(cuModuleGetFunction) OFFER(cuOccupancyMaxActiveBlocksPerMultiprocessor) OFFER(cuLaunchKernel)
    OFFER(cuLaunchCooperativeKernel) OFFER(cuGetProcAddress)
    if (status) *status = *function ? CU_GET_PROC_ADDRESS_SUCCESS : CU_GET_PROC_ADDRESS_SYMBOL_NOT_FOUND;
    return CUDA_SUCCESS;
}
