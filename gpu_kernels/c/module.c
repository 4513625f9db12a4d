/* pcbr.gpu_kernels._native: product.h for Python. native.py, its only caller, sizes the buffers. */
#define Py_LIMITED_API 0x030b0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "product.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the kernels are little-endian; pcbr runs on NumPy here"
#endif

#define PRODUCT_FORMAT "y*(nnnnnn)w*"
#define PRODUCT_FIELDS(p) &p.messages, &p.message_bytes, &p.subpackets, &p.rows, &p.isa, &p.threads

static PyObject *finish(int failed, Py_buffer *buffers, int count) {
    while (count) PyBuffer_Release(&buffers[--count]);
    return failed ? PyErr_NoMemory() : Py_NewRef(Py_None);
}

static PyObject *multiply_selection(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer buffers[3];
    struct product product;
    struct selection selection;
    int method, failed;
    if (!PyArg_ParseTuple(arguments, PRODUCT_FORMAT "nnny*i", &buffers[0], PRODUCT_FIELDS(product),
                          &buffers[1], &selection.block_length, &selection.first_column,
                          &selection.queries, &buffers[2], &method))
        return NULL;
    product.data = buffers[0].buf, product.out = buffers[1].buf;
    selection.digits = buffers[2].buf, selection.method = (enum method)method;
    Py_BEGIN_ALLOW_THREADS
    failed = pcbr_select(product, selection);
    Py_END_ALLOW_THREADS
    return finish(failed, buffers, 3);
}

static PyObject *multiply_sparse(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer buffers[4];
    struct product product;
    int failed;
    if (!PyArg_ParseTuple(arguments, PRODUCT_FORMAT "y*y*", &buffers[0], PRODUCT_FIELDS(product),
                          &buffers[1], &buffers[2], &buffers[3]))
        return NULL;
    product.data = buffers[0].buf, product.out = buffers[1].buf;
    Py_BEGIN_ALLOW_THREADS
    failed = pcbr_sparse(product, (struct sparse){buffers[2].buf, buffers[3].buf});
    Py_END_ALLOW_THREADS
    return finish(failed, buffers, 4);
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

static PyMethodDef methods[] = {
    {"multiply_selection", multiply_selection, METH_VARARGS, NULL},
    {"multiply_sparse", multiply_sparse, METH_VARARGS, NULL},
    {"scan", scan, METH_VARARGS, NULL},
    {"isa_name", isa_name, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&module); }
