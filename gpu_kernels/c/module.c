/* pcbr.gpu_kernels._native: product.h for Python.
 *
 * No size is checked here. native.py, the only caller, makes the buffers fit. */
#define Py_LIMITED_API 0x030b0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "isa.h"
#include "product.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the kernels are little-endian; pcbr runs on NumPy here"
#endif

/* Both products begin with the same arguments: the messages, a tuple of sizes, and the output. */
#define PRODUCT_FORMAT "y*(nnnnnn)w*"
#define PRODUCT_FIELDS(p) &p.messages, &p.message_bytes, &p.subpackets, &p.rows, &p.isa, &p.threads

/* Returns None, or raises MemoryError, which is the only way in which a product fails. */
static PyObject *none_or_memory_error(int failed) {
    return failed ? PyErr_NoMemory() : Py_NewRef(Py_None);
}

static PyObject *multiply_selection(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer data, out, digits;
    struct product product;
    struct selection selection;
    int method;
    if (!PyArg_ParseTuple(arguments, PRODUCT_FORMAT "nnny*i", &data, PRODUCT_FIELDS(product), &out,
                          &selection.block_length, &selection.first_column, &selection.queries,
                          &digits, &method))
        return NULL;
    product.data = data.buf;
    product.out = out.buf;
    selection.digits = digits.buf;
    selection.method = (enum method)method;

    int failed;
    Py_BEGIN_ALLOW_THREADS
    failed = pcbr_select(product, selection);
    Py_END_ALLOW_THREADS

    PyBuffer_Release(&digits);
    PyBuffer_Release(&out);
    PyBuffer_Release(&data);
    return none_or_memory_error(failed);
}

static PyObject *multiply_sparse(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer data, out, bounds, numbers;
    struct product product;
    if (!PyArg_ParseTuple(arguments, PRODUCT_FORMAT "y*y*", &data, PRODUCT_FIELDS(product), &out,
                          &bounds, &numbers))
        return NULL;
    product.data = data.buf;
    product.out = out.buf;

    int failed;
    Py_BEGIN_ALLOW_THREADS
    failed = pcbr_sparse(product, (struct sparse){.bounds = bounds.buf, .numbers = numbers.buf});
    Py_END_ALLOW_THREADS

    PyBuffer_Release(&numbers);
    PyBuffer_Release(&bounds);
    PyBuffer_Release(&out);
    PyBuffer_Release(&data);
    return none_or_memory_error(failed);
}

static PyObject *scan(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer data;
    Py_ssize_t isa;
    if (!PyArg_ParseTuple(arguments, "y*n", &data, &isa)) return NULL;
    uint64_t word;
    Py_BEGIN_ALLOW_THREADS
    word = pcbr_scan((size_t)isa, data.buf, (size_t)data.len);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&data);
    return PyLong_FromUnsignedLongLong(word);
}

static PyObject *isa_name(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_ssize_t isa;
    if (!PyArg_ParseTuple(arguments, "n", &isa)) return NULL;
    return Py_BuildValue("z", pcbr_isa_name((size_t)isa));
}

/* Returns (row_cost, query_cost) of an instruction set that this CPU runs. */
static PyObject *isa_costs(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_ssize_t number;
    if (!PyArg_ParseTuple(arguments, "n", &number)) return NULL;
    const struct isa *isa = pcbr_isa((size_t)number);
    return Py_BuildValue("dd", isa->row_cost, isa->query_cost);
}

static PyMethodDef methods[] = {
    {"multiply_selection", multiply_selection, METH_VARARGS, NULL},
    {"multiply_sparse", multiply_sparse, METH_VARARGS, NULL},
    {"scan", scan, METH_VARARGS, NULL},
    {"isa_name", isa_name, METH_VARARGS, NULL},
    {"isa_costs", isa_costs, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&module); }
