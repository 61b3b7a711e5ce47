/* This is a minimal FMI importer for Windows, which test_fmu.py runs under Wine.
 * `importer DLL GUID REFERENCE` prints a variable after each of ten co-simulation steps. */
#include <stdio.h>
#include <stdlib.h>
#include <windows.h>

#include "fmi2FunctionTypes.h"

#define FMI(name) ((name##TYPE *)GetProcAddress(library, #name))

int main(int count, char **arguments)
{
    const fmi2CallbackFunctions callbacks = {0};
    HMODULE library = count == 4 ? LoadLibraryA(arguments[1]) : NULL;
    if (!library)
        return 1;
    const fmi2ValueReference reference = atoi(arguments[3]);
    fmi2Component fmu = FMI(fmi2Instantiate)("a", fmi2CoSimulation, arguments[2], "", &callbacks, 0, 0);
    int status = FMI(fmi2SetupExperiment)(fmu, 0, 0, 0, 0, 0);
    status |= FMI(fmi2EnterInitializationMode)(fmu);
    status |= FMI(fmi2ExitInitializationMode)(fmu);
    for (int k = 0; k < 10; k++) {
        double value;
        status |= FMI(fmi2DoStep)(fmu, 0.1 * k, 0.1, 1);
        status |= FMI(fmi2GetReal)(fmu, &reference, 1, &value);
        printf("%.17g\n", value);
    }
    FMI(fmi2FreeInstance)(fmu);
    return status;
}
