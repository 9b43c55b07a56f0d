# conda env create --file environment.yml
# The same versions as `make` installs. MOSEK is used only on request, and needs a licence. Intel Macs have none.
name: fmjs
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - anywidget==0.11.0
      - casadi==3.8.2
      - chardet==7.8.0
      - clarabel==0.11.1
      - contourpy==1.3.3
      - cvxpy==1.9.4
      - daqp==0.11.0
      - h5py==3.16.0
      - ipython==9.19.1
      - ipywidgets==8.1.9
      - jinja2==3.1.6
      - joblib==1.6.0
      - jupyter==1.1.1
      - lazy-loader==0.6
      - matplotlib==3.11.2
      - mosek==11.2.9; sys_platform != "darwin" or platform_machine != "x86_64"
      - nbclient==0.11.0
      - nbconvert==7.16.6
      - nbformat==5.11.1
      - numpy==2.4.6
      - papermill==2.7.0
      - pillow==13.0.0
      - python-flint==0.9.0
      - pyyaml==6.0.5
      - scipy==1.17.1
      - tqdm==4.70.2
      - traitlets==5.16.1
      - ziamath==0.13
      - --constraint constraints.txt
      - --editable .
