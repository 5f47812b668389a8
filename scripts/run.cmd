@echo off
rem Runs fishstream from this checkout: scripts\run demo
setlocal
rem The installer from python.org puts only "py" on the path, and conda only "python".
if not defined PYTHON (py -3 --version >nul 2>&1 && set "PYTHON=py" || set "PYTHON=python")
"%PYTHON%" "%~dp0launch.py" run %*
exit /b %ERRORLEVEL%
