@echo off
rem Runs the tests. Arguments go to pytest.
setlocal
rem The installer from python.org puts only "py" on the path, and conda only "python".
if not defined PYTHON (py -3 --version >nul 2>&1 && set "PYTHON=py" || set "PYTHON=python")
"%PYTHON%" "%~dp0launch.py" test %*
exit /b %ERRORLEVEL%
